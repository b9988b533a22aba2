package erra

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"broadside/internal/mode"
)

const (
	maxConnections = 128
	// maxMemory is for the payloads of all packets that are being received or relayed.
	maxMemory = 32e6
)

var (
	errBusy    = errors.New("no memory is free")
	errUnknown = errors.New("unknown extension")
)

// A node is the mode for as long as it has one address.
type node struct {
	*Mode
	life   context.Context
	link   mode.Link
	roster *roster
	inbox  *inbox
	memory *semaphore.Weighted
	sends  *semaphore.Weighted

	mu        sync.Mutex
	transfers map[*transfer]bool
}

func newNode(life context.Context, m *Mode, link mode.Link, in *inbox) *node {
	return &node{
		Mode: m, life: life, link: link, inbox: in, roster: newRoster(link.Addr(), m.cfg.Bootstrap),
		memory: semaphore.NewWeighted(maxMemory), sends: semaphore.NewWeighted(maxSends), transfers: map[*transfer]bool{},
	}
}

// receive handles a connection, which is one packet.
func (n *node) receive(ctx context.Context, conn net.Conn, from netip.Addr) {
	in := &arrival{conn: conn, memory: n.memory}
	defer in.free()
	err := n.dispatch(ctx, in, from)
	switch {
	case err == nil:
		return
	case errors.Is(err, errMalformed):
		n.counters.Add("dropped_malformed", 1)
	case errors.Is(err, errUnknown):
		n.counters.Add("dropped_unknown_extension", 1)
	case errors.Is(err, errBusy):
		n.counters.Add("dropped_busy", 1)
	default:
		n.counters.Add("dropped_broken", 1)
	}
	mode.Abort(conn)
}

func (n *node) dispatch(ctx context.Context, in *arrival, from netip.Addr) error {
	var first [1]byte
	if _, err := io.ReadFull(in, first[:]); err != nil {
		return err
	}
	if first[0] >= signalConnect {
		body, err := in.rest(4 * maxNodes)
		if err != nil {
			return err
		}
		s, err := parseSignal(first[0], body)
		if err == nil {
			if s.value == signalListRequest {
				in.taken()
			}
			n.signalled(ctx, s, from)
		}
		return err
	}
	h, err := readHeader(first[0], in)
	switch {
	case err != nil:
		return err
	case h.kind() != 0:
		return n.extension(ctx, in, h, from)
	case slices.Contains(h.route, n.link.Addr()):
		return errMalformed
	}
	return n.data(ctx, in, h, from)
}

func (n *node) data(ctx context.Context, in *arrival, h header, from netip.Addr) error {
	payload, err := in.rest(int(min(h.length, maxPortion)))
	if err != nil {
		return err
	}
	in.taken()
	if len(h.route) > 0 {
		n.relay(ctx, h, payload, from)
		return nil
	}
	file, complete := n.inbox.put(h, payload)
	in.free()
	if complete {
		n.inbox.save(ctx, file)
	}
	n.tell(ctx, file)
	return nil
}

func (n *node) extension(ctx context.Context, in *arrival, h header, from netip.Addr) error {
	body, err := in.rest(maxExtension)
	if err != nil {
		return err
	}
	switch h.kind() {
	case kindOffer:
		o, err := parseOffer(h, body)
		if err == nil {
			file := n.inbox.offered(from, o)
			in.taken()
			n.tell(ctx, file)
		}
		return err
	case kindReport:
		r, err := parseReport(body)
		if err == nil {
			n.toTransfer(func(t *transfer) bool { return t.to == from && t.id == r.id }, func(t *transfer) { t.reported(r) })
		}
		return err
	}
	return errUnknown
}

// tell reports on a file, if it was offered. Reports go one at a time, so that they keep
// their order, and one stands for all the changes since the last. Whoever is telling makes
// the next one too: a source that hangs would otherwise tie up a connection for each portion.
func (n *node) tell(ctx context.Context, file *incoming) {
	if file == nil || file.offer == nil {
		return
	}
	file.untold.Store(true)
	for file.untold.Load() && file.telling.CompareAndSwap(false, true) {
		file.untold.Store(false)
		_ = n.post(ctx, file.source, n.inbox.report(file).bytes(), nil) // the source asks again
		file.telling.Store(false)
	}
}

func (n *node) toTransfer(fits func(*transfer) bool, do func(*transfer)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for t := range n.transfers {
		if fits(t) {
			do(t)
			return
		}
	}
	n.counters.Add("dropped_unexpected", 1)
}

func (n *node) signalled(ctx context.Context, s signal, from netip.Addr) {
	switch bootstrap := n.roster.isBootstrap(); {
	case s.value == signalNoDestination:
		n.toTransfer(func(t *transfer) bool { return t.to == s.addresses[0] && t.counter == s.counter }, (*transfer).missed)
	case s.value == signalList && !bootstrap && from == n.cfg.Bootstrap:
		n.roster.replace(s.addresses)
	case s.value == signalConnect && bootstrap:
		if !n.roster.add(from) {
			n.counters.Add("dropped_list_full", 1)
		}
	case s.value == signalDisconnect && bootstrap:
		n.roster.remove(append(s.addresses, from)[0])
	case s.value == signalListRequest && bootstrap:
		_ = n.signal(ctx, from, signal{value: signalList, addresses: n.roster.nodes()}) // it asks again
	default:
		n.counters.Add("dropped_unexpected", 1)
	}
}
