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
	maxSends = 4 // the most files that can be sent at once
	// maxAttempts is the most times that a file is sent if it keeps arriving damaged. Damage can
	// happen when a portion of an earlier file with the same counter is still on its way.
	maxAttempts = 2
)

// SendPath returns the path of the status.Job that sends the request body as a file. If portion is
// 0, the daemon chooses the portion size.
func SendPath(to netip.Addr, portion int64) string {
	return fmt.Sprintf("%s?to=%s&portion=%d", sendPath, to, portion)
}

// A Receipt says that the destination has checked and stored a file.
type Receipt struct {
	Name     string  `json:"name"` // the file's name in the destination's inbox, as the destination reported it
	Bytes    int64   `json:"size"`
	Portion  int64   `json:"portion_bytes"`
	Portions int     `json:"portions"`
	Resent   int     `json:"resent"`
	Relays   int     `json:"relays"`  // the number of relays when the transfer began
	Seconds  float64 `json:"seconds"` // the time from the offer to the last report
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
	defer context.AfterFunc(n.serveCtx, cancel)()
	receipt, err := n.send(ctx, to, r.Body, offer{length: r.ContentLength, portion: portion}, progress)
	if err != nil && n.serveCtx.Err() != nil {
		err = errors.New("this device lost its address, or is stopping\nSend the file again when `broadside status` shows ERRA running")
	}
	return receipt, err
}

// checkSizes returns an error if a file cannot be sent in portions of the given size. A portion
// size of 0 means that the size will be chosen later.
func checkSizes(length, portion int64) error {
	if length > maxFile {
		return fmt.Errorf("the file has %s, and ERRA carries at most %d bytes\nSend it in parts", text.Bytes(uint64(length)), maxFile)
	}
	if smallest := max(1, (length+maxPortions-1)/maxPortions); portion != 0 && (portion < smallest || portion > maxPortion) {
		return fmt.Errorf("this file cannot go in portions of %d bytes\nChoose from %d to %d, or leave the choice to the daemon", portion, smallest, maxPortion)
	}
	return nil
}

// send sends a file. The caller sets the length in o, and may set the portion size. The other
// fields of o are filled in here.
func (n *node) send(ctx context.Context, to netip.Addr, body io.Reader, o offer, progress status.Progress) (Receipt, error) {
	if err := checkSizes(o.length, o.portion); err != nil {
		return Receipt{}, err
	}
	acquired := n.sends.TryAcquire(1)
	if !acquired {
		return Receipt{}, fmt.Errorf("%d files are being sent already\nWait for one of them to arrive", maxSends)
	}
	defer n.sends.Release(1)
	if err := n.findDestination(ctx, to); err != nil {
		return Receipt{}, err
	}
	content, err := n.spool(body, &o)
	if err != nil {
		return Receipt{}, err
	}
	defer removeTempFile(content)
	for range maxAttempts {
		receipt, err := n.attempt(ctx, to, content, o, progress)
		if !errors.Is(err, errDamaged) {
			return receipt, err
		}
	}
	return Receipt{}, fmt.Errorf("the file reached %s damaged, %d times, and was not kept\nLook for a node that alters what it relays", to, maxAttempts)
}

// findDestination returns an error unless the destination is in the node list. It refreshes the
// list if it can, and waits briefly in case the destination is about to rejoin.
func (n *node) findDestination(ctx context.Context, to netip.Addr) error {
	if to == n.link.Addr() {
		return fmt.Errorf("%s is this device\nChoose another from `broadside erra nodes`", to)
	}
	asked := time.Now()
	isListed := func() bool { return n.nodeList.isListed(to) }
	n.nodeList.refreshAndWait(ctx, func() bool { return n.nodeList.refreshedSince(asked) })
	found := n.nodeList.waitUntil(ctx, 2*minPollInterval, isListed)
	switch {
	case found:
		return nil
	case !n.nodeList.joined():
		return fmt.Errorf("the bootstrap at %s does not list this device, or does not answer\nCheck that one device in range has that ip.address, and [erra] on", n.cfg.Bootstrap)
	}
	return fmt.Errorf("no destination: %s is not in the node list\nChoose one from `broadside erra nodes`", to)
}

// spool copies the body to a temporary file, because any portion may have to be sent again. It also
// sets the hash in o.
func (n *node) spool(body io.Reader, o *offer) (*os.File, error) {
	const hint = "\nMake room on the disk of erra.inbox, where a copy is kept while it is sent"
	tempFile, err := n.inbox.createTempFile()
	if err != nil {
		return nil, fmt.Errorf("%w"+hint, err)
	}
	usable, err := n.cfg.Disks.UsableSpace(n.inbox.dir)
	if err == nil && usable < uint64(o.length) {
		err = fmt.Errorf("only %s may be used", text.Bytes(usable))
	}
	hash := sha256.New()
	if err == nil {
		_, err = io.CopyN(io.MultiWriter(tempFile, hash), body, o.length)
	}
	if err != nil {
		removeTempFile(tempFile)
		return nil, fmt.Errorf("copy the file: %w"+hint, err)
	}
	hash.Sum(o.hash[:0])
	return tempFile, nil
}

func (n *node) attempt(ctx context.Context, to netip.Addr, content io.ReaderAt, o offer, progress status.Progress) (Receipt, error) {
	hops := len(n.nodeList.route(to))
	began := time.Now()
	if o.portion == 0 {
		o.portion = choosePortion(o.length, hops)
	}
	o.counter = uint8(n.fileCounter.Add(1) - 1)
	rand.Read(o.id[:])
	t := &transfer{offer: o, node: n, to: to, content: content, changed: wake.NewSignal(), window: newWindow(o, hops)}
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
