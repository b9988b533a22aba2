package group

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/wire"
)

// MaxBody is the largest that fits in a document with any envelope.
const MaxBody = wire.MaxDocument - cache.MaxEnvelope

const (
	// Each repairEvery, up to repairBatch lost packets are asked for.
	repairEvery, repairBatch = 60 * time.Millisecond, 12
	// A holder is given up after holderSilence without a new packet, or when it has
	// taken longer than grace, and slowest for each packet.
	holderSilence  = 1200 * time.Millisecond
	grace, slowest = 10 * time.Second, 500 * time.Millisecond
	// reminder keeps a holder sending while nothing is lost.
	reminder = silence / 5
)

// An assembly puts a document together on disk, so its size costs only a bit for each packet.
type assembly struct {
	file  io.WriterAt
	count uint
	got   bitset.BitSet
	whole uint   // all the packets below this have come
	sent  uint   // the holder has sent all the packets below this
	chunk int    // the size of each packet but the last; 0 until one has come
	last  []byte // kept until chunk is known

	flowing bool // the holder has heard that it is chosen, and sends unasked
}

// add reports whether the packet is new, and fits the document.
func (a *assembly) add(seq uint, data []byte) (bool, error) {
	switch {
	case seq >= a.count || a.got.Test(seq):
		return false, nil
	case seq == a.count-1:
		a.last = data
	case len(data) < wire.Chunk || a.chunk != 0 && len(data) != a.chunk:
		return false, errors.New("its packets differ in size")
	default:
		a.chunk = len(data)
		if _, err := a.file.WriteAt(data, int64(seq)*int64(a.chunk)); err != nil {
			return false, err
		}
	}
	a.got.Set(seq)
	a.sent = max(a.sent, seq+1)
	return true, nil
}

func (a *assembly) finish() (size int64, err error) {
	at := int64(a.count-1) * int64(a.chunk)
	_, err = a.file.WriteAt(a.last, at)
	return at + int64(len(a.last)), err
}

// missing returns the first few packets below a number that have not come.
func (a *assembly) missing(below uint, most int) (seqs []uint16) {
	for a.got.Test(a.whole) {
		a.whole++
	}
	for seq := a.whole; seq < below && len(seqs) < most; seq++ {
		if !a.got.Test(seq) {
			seqs = append(seqs, uint16(seq))
		}
	}
	return seqs
}

// download takes up an offer, and stores the document if it will do.
func (f *fetch) download(ctx context.Context, q *query, offer heard) (*cache.Entry, error) {
	spool, err := f.Cache.Spool()
	if err != nil {
		return nil, err
	}
	defer spool.Discard()
	if err := spool.Reserve(int64(offer.Count) * wire.MaxChunk); err != nil {
		return nil, err
	}
	a := &assembly{file: spool, count: uint(offer.Count)}
	if err := f.receive(ctx, q, offer, a); err != nil {
		return nil, err
	}
	f.tell(ctx, offer, wire.Packet{Type: wire.EOL, Count: offer.Count})
	size, err := a.finish()
	if err != nil {
		return nil, err
	}
	e, err := f.unwrap(io.NewSectionReader(spool, 0, size), offer)
	if err != nil {
		return nil, err
	}
	if err := f.judge(e); err != nil {
		return nil, err
	}
	return e, spool.Commit(e)
}

func (f *fetch) tell(ctx context.Context, offer heard, packet wire.Packet) {
	packet.ID, packet.URL, packet.Holder = offer.ID, f.URL, offer.Sender
	f.send(ctx, f.askPace, offer.port, offer.channel, packet)
}

func (f *fetch) receive(ctx context.Context, q *query, offer heard, a *assembly) error {
	f.tell(ctx, offer, wire.Packet{Type: wire.Specific})
	start, repair := time.Now(), time.NewTicker(repairEvery)
	defer repair.Stop()
	for progress, told, got := start, start, uint(0); got < a.count; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case h := <-q.inbox:
			if isNew, err := f.take(h, offer, a); err != nil {
				return err
			} else if isNew {
				progress, got = time.Now(), got+1
			}
		case <-repair.C:
			quiet := time.Since(progress)
			if len(q.inbox) == 0 && quiet > holderSilence || time.Since(start) > grace+time.Duration(got)*slowest {
				return errLeft
			}
			if f.repair(ctx, offer, a, quiet >= repairEvery || time.Since(told) > reminder) {
				told = time.Now()
			}
		}
	}
	return nil
}

func (f *fetch) take(h, offer heard, a *assembly) (isNew bool, err error) {
	switch {
	case h.Sender != offer.Sender || h.from != offer.from || h.Type == wire.Have:
	case h.Type == wire.EOL:
		a.sent, a.flowing = a.count, true
	default:
		a.flowing = a.flowing || h.Type == wire.Send
		isNew, err = a.add(uint(h.Seq), h.Data)
		if isNew {
			f.Counters.Add("bytes_received", uint64(len(h.Data)))
		}
	}
	return isNew, err
}

// repair asks for the packets that are known to be lost. To prod, it also asks for the
// next two: the end of a document leaves no gap when it is lost.
func (f *fetch) repair(ctx context.Context, offer heard, a *assembly, prod bool) (asked bool) {
	below := a.sent
	if prod {
		below = min(a.count, below+2)
	}
	if !a.flowing {
		f.tell(ctx, offer, wire.Packet{Type: wire.Specific})
	}
	seqs := a.missing(below, repairBatch)
	for _, seq := range seqs {
		f.Counters.Add("packets_requested", 1)
		f.tell(ctx, offer, wire.Packet{Type: wire.PacketRequest, Seq: seq})
	}
	return len(seqs) > 0
}

// unwrap goes by the offer, never by the content, to tell an envelope from a bare body.
func (f *fetch) unwrap(document *io.SectionReader, offer heard) (e *cache.Entry, err error) {
	wrapped := offer.Seq == wire.HasEnvelope
	if !wrapped {
		e = bare(f.URL, document, offer.Date)
	} else if e, err = cache.ReadEnvelope(document); err != nil {
		return nil, err
	}
	hash := sha256.New()
	if e.Size, err = io.Copy(hash, document); err != nil {
		return nil, err
	}
	sum := fmt.Sprintf("%x", hash.Sum(nil))
	if e.URL != f.URL || wrapped && sum != e.SHA256 {
		return nil, errors.New("it is damaged, or of another URL")
	}
	e.SHA256, e.Date, e.Neighbour = sum, offer.Date, offer.Sender.String()
	return e, nil
}

// bare guesses what a plain holder cannot say.
func bare(url string, body io.ReaderAt, date int64) *cache.Entry {
	front := make([]byte, 512)
	n, _ := body.ReadAt(front, 0) // as much as there is
	name, _, _ := strings.Cut(url, "?")
	kind := cmp.Or(mime.TypeByExtension(path.Ext(name)), http.DetectContentType(front[:n]))
	e := &cache.Entry{Meta: cache.Meta{URL: url, Status: http.StatusOK, Header: http.Header{"Content-Type": {kind}}, Unsure: true, Hops: 1}}
	e.Begin(time.Since(time.UnixMilli(date)))
	return e
}

func (f *fetch) judge(e *cache.Entry) error {
	switch {
	case e.Size > MaxBody:
		return errors.New("it is too large")
	case !e.Usable():
		return errors.New("it is stale, and the origin forbids its use then")
	case f.Have != nil && e.Age() > f.Have.Age():
		return errors.New("it is older than this device's")
	}
	return f.Check(e)
}
