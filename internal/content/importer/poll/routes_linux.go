package poll

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"broadside/internal/base/wake"
)

// settling lets the routes that follow a new address arrive, and bounds how often
// they are listed.
const settling = 100 * time.Millisecond

// watchRoutes calls gained, until ctx ends, whenever the kernel has a usable route
// that it had not before. An address of one's own is a route too, in the local table.
func watchRoutes(ctx context.Context, gained func()) error {
	// A carrier that comes back revives its routes, and only the link's event says so.
	events, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{
		Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE,
	})
	if err != nil {
		return fmt.Errorf("listen for new routes: %w", err)
	}
	known, err := usableRoutes()
	if err != nil {
		return errors.Join(err, events.Close())
	}
	context.AfterFunc(ctx, func() { _ = events.Close() })
	changed := wake.NewSignal()
	go func() {
		// An error is an overflow, and so a change, or the end.
		for _, err := events.Receive(); ctx.Err() == nil; _, err = events.Receive() {
			changed.Notify()
			if err != nil {
				wake.Sleep(ctx, leastGap)
			}
		}
	}()
	go compareRoutes(ctx, known, changed, gained)
	return nil
}

// compareRoutes passes over the many events that change nothing, such as a
// router's advertisements and a card's scans.
func compareRoutes(ctx context.Context, known map[string]bool, changed <-chan struct{}, gained func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		}
		before := known
		known, _ = usableRoutes() // after a failure, all will seem new
		wake.Sleep(ctx, settling)
		if hasNew(known, before) {
			gained()
		}
	}
}

func hasNew(now, before map[string]bool) bool {
	for route := range now {
		if !before[route] {
			return true
		}
	}
	return false
}

// usableRoutes leaves out those that every IPv6 link has, or each reset of the
// radio would be a new network.
func usableRoutes() (map[string]bool, error) {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	all, err := conn.Route.List()
	if err != nil {
		return nil, fmt.Errorf("list the routes: %w", err)
	}
	routes := map[string]bool{}
	for _, r := range all {
		to := r.Attributes
		everyLink := r.Family == unix.AF_INET6 && to.Dst.IsLinkLocalUnicast()
		if (r.Type == unix.RTN_UNICAST || r.Type == unix.RTN_LOCAL) && r.Flags&unix.RTNH_F_LINKDOWN == 0 && !everyLink {
			routes[fmt.Sprint(r.Family, to.Dst, r.DstLength, to.Gateway, to.OutIface)] = true
		}
	}
	return routes, nil
}
