package erra

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"time"

	"broadside/internal/base/text"
	"broadside/internal/base/wake"
	"broadside/internal/status"
)

const (
	sendPath = "/v1/erra/send"
	maxSends = 4 // at once
	// maxAttempts is for a file that arrives damaged, as when a portion of an earlier
	// file with its counter was still on its way.
	maxAttempts = 2
)

// SendPath returns the route of the status.Job that sends its body. A portion size of 0
// leaves the choice to the daemon.
func SendPath(to netip.Addr, portion int64) string {
	return fmt.Sprintf("%s?to=%s&portion=%d", sendPath, to, portion)
}

// A Receipt says that the destination has checked and stored a file.
type Receipt struct {
	Name     string  `json:"name"` // in the destination's inbox, in its own words
	Bytes    int64   `json:"size"`
	Portion  int64   `json:"portion_bytes"`
	Portions int     `json:"portions"`
	Resent   int     `json:"resent"`
	Relays   int     `json:"relays"`  // at the start
	Seconds  float64 `json:"seconds"` // from the offer to the last report
}

func (m *Mode) serveSend(r *http.Request, progress status.Progress) (_ Receipt, err error) {
	query, portion := r.URL.Query(), int64(0)
	to, err := netip.ParseAddr(query.Get("to"))
	if err == nil && query.Has("portion") {
		portion, err = strconv.ParseInt(query.Get("portion"), 10, 64)
	}
	if err != nil || r.ContentLength < 0 {
		return Receipt{}, errors.New("the request is incomplete\nGive ?to=ADDRESS, a Content-Length and, if you like, &portion=BYTES")
	}
	n := m.node.Load()
	if n == nil {
		return Receipt{}, errors.New("ERRA is not on a network yet\nSee `broadside status` for what it lacks")
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(n.life, cancel)()
	receipt, err := n.send(ctx, to, r.Body, offer{length: r.ContentLength, portion: portion}, progress)
	if err != nil && n.life.Err() != nil {
		err = errors.New("this device lost its address, or is stopping\nSend the file again when `broadside status` shows ERRA running")
	}
	return receipt, err
}

// checkSizes takes a portion size of 0 for one that is yet to be chosen.
func checkSizes(length, portion int64) error {
	if length > maxFile {
		return fmt.Errorf("the file has %s, and ERRA carries at most %d bytes\nSend it in parts", text.Bytes(uint64(length)), maxFile)
	}
	if least := max(1, (length+maxPortions-1)/maxPortions); portion != 0 && (portion < least || portion > maxPortion) {
		return fmt.Errorf("this file cannot go in portions of %d bytes\nChoose from %d to %d, or leave the choice to the daemon", portion, least, maxPortion)
	}
	return nil
}

// send completes an offer that has a length and perhaps a portion size, and carries it out.
func (n *node) send(ctx context.Context, to netip.Addr, body io.Reader, o offer, progress status.Progress) (Receipt, error) {
	if err := checkSizes(o.length, o.portion); err != nil {
		return Receipt{}, err
	}
	if !n.sends.TryAcquire(1) {
		return Receipt{}, fmt.Errorf("%d files are being sent already\nWait for one of them to arrive", maxSends)
	}
	defer n.sends.Release(1)
	if err := n.find(ctx, to); err != nil {
		return Receipt{}, err
	}
	content, err := n.spool(body, &o)
	if err != nil {
		return Receipt{}, err
	}
	defer discard(content)
	for range maxAttempts {
		if receipt, err := n.attempt(ctx, to, content, o, progress); !errors.Is(err, errDamaged) {
			return receipt, err
		}
	}
	return Receipt{}, fmt.Errorf("the file reached %s damaged, %d times, and was not kept\nLook for a node that alters what it relays", to, maxAttempts)
}

// find gets a new list if it can, and waits for a destination that is about to rejoin.
func (n *node) find(ctx context.Context, to netip.Addr) error {
	if to == n.link.Addr() {
		return fmt.Errorf("%s is this device\nChoose another from `broadside erra nodes`", to)
	}
	asked, listed := time.Now(), func() bool { return n.roster.listed(to) }
	n.roster.await(ctx, func() bool { return n.roster.copiedSince(asked) })
	switch {
	case n.roster.watch(ctx, 2*leastPoll, listed):
		return nil
	case !n.roster.joined():
		return fmt.Errorf("the bootstrap at %s does not list this device, or does not answer\nCheck that one device in range has that ip.address, and [erra] on", n.cfg.Bootstrap)
	}
	return fmt.Errorf("no destination: %s is not in the node list\nChoose one from `broadside erra nodes`", to)
}

// spool copies the file, as any portion may be needed again, and gives o its hash.
func (n *node) spool(body io.Reader, o *offer) (*os.File, error) {
	const hint = "\nMake room on the disk of erra.inbox, where a copy is kept while it is sent"
	draft, err := n.inbox.draft()
	if err != nil {
		return nil, fmt.Errorf("%w"+hint, err)
	}
	room, err := n.cfg.Disks.Room(n.inbox.dir)
	if err == nil && room < uint64(o.length) {
		err = fmt.Errorf("only %s may be used", text.Bytes(room))
	}
	hash := sha256.New()
	if err == nil {
		_, err = io.CopyN(io.MultiWriter(draft, hash), body, o.length)
	}
	if err != nil {
		discard(draft)
		return nil, fmt.Errorf("copy the file: %w"+hint, err)
	}
	hash.Sum(o.hash[:0])
	return draft, nil
}

func (n *node) attempt(ctx context.Context, to netip.Addr, content io.ReaderAt, o offer, progress status.Progress) (Receipt, error) {
	hops, began := len(n.roster.route(to)), time.Now()
	if o.portion == 0 {
		o.portion = choosePortion(o.length, hops)
	}
	o.counter = uint8(n.files.Add(1) - 1)
	rand.Read(o.id[:])
	t := &transfer{offer: o, node: n, to: to, content: content, news: wake.NewSignal(), window: newWindow(o, hops)}
	n.mu.Lock()
	n.transfers[t] = true
	n.mu.Unlock()
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.transfers, t)
	}()
	name, err := t.run(ctx, progress)
	if name == "" {
		return Receipt{}, err
	}
	n.counters.Add("files_sent", 1)
	return Receipt{name, o.length, o.portion, o.portions(), t.resent, hops - 1, time.Since(began).Seconds()}, nil
}
