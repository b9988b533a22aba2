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

// routeSettleDelay gives the routes that follow a new address time to appear. It also limits how
// often the routes are listed.
const routeSettleDelay = 100 * time.Millisecond

// watchRoutes calls onNewRoute whenever the kernel gets a usable route that it did not have before,
// until ctx ends. A new address of this device also counts, because it is a route in the local
// table.
func watchRoutes(ctx context.Context, onNewRoute func()) error {
	// Link events are needed too. When a carrier comes back, its routes become usable again, and
	// only a link event reports that.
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
		// Receive fails when the socket's buffer overflows, which means that something changed, or
		// when ctx has ended.
		for _, err := events.Receive(); ctx.Err() == nil; _, err = events.Receive() {
			changed.Notify()
			if err != nil {
				wake.Sleep(ctx, minPollGap)
			}
		}
	}()
	go compareRoutes(ctx, known, changed, onNewRoute)
	return nil
}

// compareRoutes lists the routes after each event, and calls onNewRoute only if one is new. Many
// events change nothing, such as a router's advertisements and a WiFi card's scans.
func compareRoutes(ctx context.Context, known map[string]bool, changed <-chan struct{}, onNewRoute func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		}
		before := known
		known, _ = usableRoutes() // after a failure, all routes will seem new the next time
		wake.Sleep(ctx, routeSettleDelay)
		if hasNew(known, before) {
			onNewRoute()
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

// usableRoutes returns the set of usable routes. It leaves out the link-local routes that every
// IPv6 link has. Otherwise each reset of the radio would look like a new network.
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
