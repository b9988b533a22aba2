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
	// maxMemory limits the total bytes of the payloads that are being received or relayed.
	maxMemory = 32e6
)

var (
	errBusy             = errors.New("no memory is free")
	errUnknownExtension = errors.New("unknown extension")
)

// A node holds the mode's state for as long as the device has one address.
type node struct {
	*Mode
	serveCtx context.Context
	link     mode.Link
	nodeList *nodeList
	inbox    *inbox
	memory   *semaphore.Weighted
	sends    *semaphore.Weighted

	mu        sync.Mutex
	transfers map[*transfer]bool
}

func newNode(serveCtx context.Context, m *Mode, link mode.Link, in *inbox) *node {
	return &node{
		Mode: m, serveCtx: serveCtx, link: link, inbox: in, nodeList: newNodeList(link.Addr(), m.cfg.Bootstrap),
		memory: semaphore.NewWeighted(maxMemory), sends: semaphore.NewWeighted(maxSends), transfers: map[*transfer]bool{},
	}
}

// receive handles a connection. Each connection carries one packet.
func (n *node) receive(ctx context.Context, conn net.Conn, from netip.Addr) {
	in := &packetReader{conn: conn, memory: n.memory}
	defer in.free()
	err := n.dispatch(ctx, in, from)
	switch {
	case err == nil:
		return
	case errors.Is(err, errMalformed):
		n.counters.Add("dropped_malformed", 1)
	case errors.Is(err, errUnknownExtension):
		n.counters.Add("dropped_unknown_extension", 1)
	case errors.Is(err, errBusy):
		n.counters.Add("dropped_busy", 1)
	default:
		n.counters.Add("dropped_broken", 1)
	}
	mode.Abort(conn)
}

func (n *node) dispatch(ctx context.Context, in *packetReader, from netip.Addr) error {
	var first [1]byte
	if _, err := io.ReadFull(in, first[:]); err != nil {
		return err
	}
	if first[0] >= controlConnect {
		body, err := in.readRest(4 * maxNodes)
		if err != nil {
			return err
		}
		s, err := parseControl(first[0], body)
		if err == nil {
			if s.value == controlListRequest {
				in.acknowledge()
			}
			n.handleControl(ctx, s, from)
		}
		return err
	}
	h, err := readHeader(first[0], in)
	switch {
	case err != nil:
		return err
	case h.kind() != 0:
		return n.handleExtension(ctx, in, h, from)
	case slices.Contains(h.route, n.link.Addr()):
		return errMalformed
	}
	return n.handleData(ctx, in, h, from)
}

func (n *node) handleData(ctx context.Context, in *packetReader, h header, from netip.Addr) error {
	payload, err := in.readRest(int(min(h.length, maxPortion)))
	if err != nil {
		return err
	}
	in.acknowledge()
	if len(h.route) > 0 {
		n.relay(ctx, h, payload, from)
		return nil
	}
	file, complete := n.inbox.putPortion(h, payload)
	in.free()
	if complete {
		n.inbox.save(ctx, file)
	}
	n.sendReport(ctx, file)
	return nil
}

func (n *node) handleExtension(ctx context.Context, in *packetReader, h header, from netip.Addr) error {
	body, err := in.readRest(maxExtension)
	if err != nil {
		return err
	}
	switch h.kind() {
	case kindOffer:
		o, err := parseOffer(h, body)
		if err == nil {
			file := n.inbox.handleOffer(from, o)
			in.acknowledge()
			n.sendReport(ctx, file)
		}
		return err
	case kindReport:
		r, err := parseReport(body)
		if err == nil {
			n.withTransfer(func(t *transfer) bool { return t.to == from && t.id == r.id }, func(t *transfer) { t.handleReport(r) })
		}
		return err
	}
	return errUnknownExtension
}

// sendReport sends a report about a file, if the file was offered. Reports are sent one at a time
// to keep them in order, and each covers all changes since the previous one. The goroutine that is
// sending a report also sends the next. Otherwise a source that hangs would tie up one connection
// for each portion.
func (n *node) sendReport(ctx context.Context, file *incoming) {
	if file == nil || file.offer == nil {
		return
	}
	file.reportDue.Store(true)
	for file.reportDue.Load() {
		acquired := file.reporting.CompareAndSwap(false, true)
		if !acquired {
			return
		}
		file.reportDue.Store(false)
		_ = n.sendPacket(ctx, file.source, n.inbox.report(file).bytes(), nil) // if this fails, the source asks again
		file.reporting.Store(false)
	}
}

func (n *node) withTransfer(matches func(*transfer) bool, do func(*transfer)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for t := range n.transfers {
		if matches(t) {
			do(t)
			return
		}
	}
	n.counters.Add("dropped_unexpected", 1)
}

func (n *node) handleControl(ctx context.Context, s controlPacket, from netip.Addr) {
	switch bootstrap := n.nodeList.isBootstrap(); {
	case s.value == controlNoDestination:
		n.withTransfer(func(t *transfer) bool { return t.to == s.addresses[0] && t.counter == s.counter }, (*transfer).noteUnreachable)
	case s.value == controlList && !bootstrap && from == n.cfg.Bootstrap:
		n.nodeList.replace(s.addresses)
	case s.value == controlConnect && bootstrap:
		added := n.nodeList.add(from)
		if !added {
			n.counters.Add("dropped_list_full", 1)
		}
	case s.value == controlDisconnect && bootstrap:
		n.nodeList.remove(append(s.addresses, from)[0])
	case s.value == controlListRequest && bootstrap:
		_ = n.sendControl(ctx, from, controlPacket{value: controlList, addresses: n.nodeList.nodes()}) // if this fails, the other node asks again
	default:
		n.counters.Add("dropped_unexpected", 1)
	}
}
