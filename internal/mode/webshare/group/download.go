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

// MaxBody is the largest body that fits in a document together with any envelope.
const MaxBody = wire.MaxDocument - cache.MaxEnvelope

const (
	// Up to repairBatch lost packets are requested every repairInterval.
	repairInterval, repairBatch = 60 * time.Millisecond, 12
	// holderTimeout ends a download when no new packet has arrived for this long.
	holderTimeout = 1200 * time.Millisecond
	// A download may take baseDownloadTime, plus timePerPacket for each packet received.
	baseDownloadTime = 10 * time.Second
	timePerPacket    = 500 * time.Millisecond
	// keepAliveInterval is how often the asker sends a request even if nothing was lost, so that
	// the holder keeps sending.
	keepAliveInterval = askerTimeout / 5
)

// An assembly puts a document together on disk. In memory it needs only one bit for each packet.
type assembly struct {
	file         io.WriterAt
	count        uint
	got          bitset.BitSet
	firstMissing uint   // all the packets below this number have arrived
	sent         uint   // the holder has sent all the packets below this number
	chunk        int    // the size of every packet except the last; 0 until one has arrived
	last         []byte // the last packet, which cannot be written until chunk is known

	streaming bool // the holder knows that it was chosen, and sends without being asked
}

// add stores a packet. It reports whether the packet is new and belongs to the document.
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

// missing returns up to limit packet numbers that are less than below and have not arrived.
func (a *assembly) missing(below uint, limit int) (seqs []uint16) {
	for a.got.Test(a.firstMissing) {
		a.firstMissing++
	}
	for seq := a.firstMissing; seq < below && len(seqs) < limit; seq++ {
		if !a.got.Test(seq) {
			seqs = append(seqs, uint16(seq))
		}
	}
	return seqs
}

// download accepts an offer, receives the document, and stores it if it passes the checks.
func (f *fetch) download(ctx context.Context, q *query, offer received) (*cache.Entry, error) {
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
	f.sendToHolder(ctx, offer, wire.Packet{Type: wire.EOL, Count: offer.Count})
	size, err := a.finish()
	if err != nil {
		return nil, err
	}
	e, err := f.readDocument(io.NewSectionReader(spool, 0, size), offer)
	if err != nil {
		return nil, err
	}
	if err := f.checkCopy(e); err != nil {
		return nil, err
	}
	return e, spool.Commit(e)
}

func (f *fetch) sendToHolder(ctx context.Context, offer received, packet wire.Packet) {
	packet.ID = offer.ID
	packet.URL = f.URL
	packet.Holder = offer.Sender
	f.send(ctx, f.requestLimit, offer.port, offer.channel, packet)
}

func (f *fetch) receive(ctx context.Context, q *query, offer received, a *assembly) error {
	f.sendToHolder(ctx, offer, wire.Packet{Type: wire.Specific})
	start := time.Now()
	repair := time.NewTicker(repairInterval)
	defer repair.Stop()
	lastProgress, lastRequest := start, start
	for got := uint(0); got < a.count; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case h := <-q.inbox:
			isNew, err := f.addPacket(h, offer, a)
			if err != nil {
				return err
			}
			if isNew {
				lastProgress = time.Now()
				got++
			}
		case <-repair.C:
			quiet := time.Since(lastProgress)
			if len(q.inbox) == 0 && quiet > holderTimeout || time.Since(start) > baseDownloadTime+time.Duration(got)*timePerPacket {
				return errHolderLost
			}
			asked := f.repair(ctx, offer, a, quiet >= repairInterval || time.Since(lastRequest) > keepAliveInterval)
			if asked {
				lastRequest = time.Now()
			}
		}
	}
	return nil
}

func (f *fetch) addPacket(h, offer received, a *assembly) (isNew bool, err error) {
	switch {
	case h.Sender != offer.Sender || h.from != offer.from || h.Type == wire.Have:
	case h.Type == wire.EOL:
		a.sent = a.count
		a.streaming = true
	default:
		a.streaming = a.streaming || h.Type == wire.Send
		isNew, err = a.add(uint(h.Seq), h.Data)
		if isNew {
			f.Counters.Add("bytes_received", uint64(len(h.Data)))
		}
	}
	return isNew, err
}

// repair requests the packets that are known to be lost. With probeAhead it also requests the next
// two, because losing the end of a document leaves no gap that would show the loss.
func (f *fetch) repair(ctx context.Context, offer received, a *assembly, probeAhead bool) (asked bool) {
	below := a.sent
	if probeAhead {
		below = min(a.count, below+2)
	}
	if !a.streaming {
		f.sendToHolder(ctx, offer, wire.Packet{Type: wire.Specific})
	}
	seqs := a.missing(below, repairBatch)
	for _, seq := range seqs {
		f.Counters.Add("packets_requested", 1)
		f.sendToHolder(ctx, offer, wire.Packet{Type: wire.PacketRequest, Seq: seq})
	}
	return len(seqs) > 0
}

// readDocument makes an Entry from a received document, and checks its URL and hash. Only the offer
// says whether there is an envelope. That is never guessed from the content.
func (f *fetch) readDocument(document *io.SectionReader, offer received) (e *cache.Entry, err error) {
	hasEnvelope := offer.Seq == wire.HasEnvelope
	if !hasEnvelope {
		e = entryForBareBody(f.URL, document, offer.Date)
	} else if e, err = cache.ReadEnvelope(document); err != nil {
		return nil, err
	}
	hash := sha256.New()
	if e.Size, err = io.Copy(hash, document); err != nil {
		return nil, err
	}
	sum := fmt.Sprintf("%x", hash.Sum(nil))
	if e.URL != f.URL || hasEnvelope && sum != e.SHA256 {
		return nil, errors.New("it is damaged, or of another URL")
	}
	e.SHA256 = sum
	e.Date = offer.Date
	e.Neighbour = offer.Sender.String()
	return e, nil
}

// entryForBareBody makes an Entry for a document without an envelope. It guesses the content type,
// and estimates the age from the date.
func entryForBareBody(url string, body io.ReaderAt, date int64) *cache.Entry {
	front := make([]byte, 512)
	n, _ := body.ReadAt(front, 0) // the body may be shorter than the buffer
	name, _, _ := strings.Cut(url, "?")
	kind := cmp.Or(mime.TypeByExtension(path.Ext(name)), http.DetectContentType(front[:n]))
	e := &cache.Entry{Meta: cache.Meta{URL: url, Status: http.StatusOK, Header: http.Header{"Content-Type": {kind}}, AgeIsEstimate: true, Hops: 1}}
	e.SetAge(time.Since(time.UnixMilli(date)))
	return e
}

func (f *fetch) checkCopy(e *cache.Entry) error {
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
