package erra

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestRoutesPassAllNodesInAnyOrder(t *testing.T) {
	r, seen := newNodeList(host(1), host(1)), map[string]bool{}
	for i := range byte(4) {
		r.add(host(2 + i))
	}
	for range 1000 {
		route := r.route(host(3))
		seen[fmt.Sprint(route)] = true
		slices.SortFunc(route[:3], netip.Addr.Compare)
		if !slices.Equal(route, []netip.Addr{host(2), host(4), host(5), host(3)}) {
			t.Fatalf("got %v", route)
		}
	}
	if len(seen) != 6 {
		t.Errorf("%d of the 6 orders", len(seen))
	}
	for i := range byte(254) {
		r.add(host(1 + i))
	}
	if nodes, hops := len(r.nodes()), len(r.route(host(3))); nodes != 252 || hops != 251 {
		t.Errorf("%d nodes, %d hops", nodes, hops)
	}
}

func TestGracePeriodAndBlockingExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newNodeList(host(2), host(1))
		r.replace([]netip.Addr{host(1), host(2), host(3), host(4)})
		r.replace([]netip.Addr{host(1), host(4)})
		r.markUnreachable(host(4))
		r.markUnreachable(host(4))
		if !r.isListed(host(3)) || len(r.route(host(1))) != 1 || len(r.unreachable) != 1 {
			t.Errorf("at first: %v, with %d to report", r.route(host(1)), len(r.unreachable))
		}
		time.Sleep(gracePolls * minPollInterval)
		if r.isListed(host(3)) || len(r.route(host(1))) != 2 {
			t.Errorf("later: %v", r.route(host(1)))
		}
	})
}
