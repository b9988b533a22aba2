package group

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/wire"
	"broadside/internal/test/must"
)

// The files in testdata/frozen were made by the first release. Never regenerate them. They are one
// transfer from the first host to the second, in which the first data packet is lost.

const frozenID = 0xAB<<16 | 49<<8 | 2

var (
	frozenHolder, frozenAsker = wire.MAC{2, 5: 1}, wire.MAC{2, 5: 2}

	frozenBody = bytes.Repeat([]byte("0123456789"), 146)
	frozenMeta = cache.Meta{
		URL: address, Status: 200, Header: http.Header{"Content-Type": {"text/css"}, "Vary": {"Accept-Language"}},
		Variant: "variant", AgeMS: 60_000, AgeIsEstimate: true, Hops: 2, SHA256: fmt.Sprintf("%x", sha256.Sum256(frozenBody)),
	}
	frozenDate = time.Date(1999, 12, 31, 23, 59, 0, 0, time.UTC).UnixMilli()
)

func frozen(t testing.TB, file string) []byte {
	t.Helper()
	datagram, err := os.ReadFile("testdata/frozen/" + file)
	must.NoError(t, err)
	return datagram
}

func TestFrozenPacketsKeepTheirMeaning(t *testing.T) {
	for file, want := range map[string]wire.Packet{
		"0-request":         {Type: wire.Request, Sender: frozenAsker, Seq: wire.WantsEnvelope, URL: address, Date: wire.AnyDate},
		"1-have":            {Type: wire.Have, Sender: frozenHolder, Seq: wire.HasEnvelope, Date: frozenDate, Count: 2},
		"2-specific":        {Type: wire.Specific, Sender: frozenAsker, Holder: frozenHolder},
		"3-send":            {Type: wire.Send, Sender: frozenHolder, Seq: 1},
		"4-packet-request":  {Type: wire.PacketRequest, Sender: frozenAsker, URL: address, Holder: frozenHolder},
		"5-packet-response": {Type: wire.PacketResponse, Sender: frozenHolder},
		"6-eol-holder":      {Type: wire.EOL, Sender: frozenHolder, Seq: 2, Count: 2},
		"6-eol-asker":       {Type: wire.EOL, Sender: frozenAsker, Count: 2},
	} {
		old := frozen(t, file)
		want.ID = frozenID
		if want.Type == wire.Send || want.Type == wire.PacketResponse {
			want.Data = old[12:]
		}
		if got, err := wire.Parse(old); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is read as %+v: %v", file, got, err)
		}
	}
}

// isolate disconnects a host from the air. For each datagram that the host sends, it receives what
// answer returns. The returned function checks that the host has sent the named frozen datagrams.
func (a *air) isolate(h *host, answer func(sent []byte) [][]byte) (expectSent func(files ...string)) {
	var sent [][]byte
	h.port.write = func(datagram []byte, _ netip.Addr) error {
		a.mu.Lock()
		sent = append(sent, datagram)
		a.mu.Unlock()
		for _, reply := range answer(datagram) {
			h.inject(reply)
		}
		return nil
	}
	return func(files ...string) {
		a.Helper()
		a.mu.Lock()
		defer a.mu.Unlock()
		for _, file := range files {
			if old := frozen(a, file); !slices.ContainsFunc(sent, func(d []byte) bool { return bytes.Equal(d, old) }) {
				a.Errorf("%s is not among %.300q", file, sent)
			}
		}
	}
}

func (h *host) inject(datagram []byte) {
	h.handlePacket(h.port, datagram, netip.MustParseAddr("192.168.49.99"), channel)
}

func (a *air) frozenHolder() *host {
	h := a.join()
	e := &cache.Entry{Meta: frozenMeta, Date: frozenDate, Size: int64(len(frozenBody))}
	e.SetAge(time.Minute)
	a.store(h, e, frozenBody)
	return h
}

func (a *air) frozenAsker() *host {
	a.join()
	h := a.join()
	h.tags[0] = frozenID >> 16
	return h
}

func TestFrozenAskerIsStillAnswered(t *testing.T) {
	onAir(t, func(a *air) {
		holder := a.frozenHolder()
		expectSent := a.isolate(holder, func([]byte) [][]byte { return nil })
		for _, file := range []string{"0-request", "2-specific", "4-packet-request", "6-eol-asker"} {
			holder.inject(frozen(a, file))
			time.Sleep(100 * time.Millisecond)
		}
		expectSent("1-have", "3-send", "5-packet-response", "6-eol-holder")
		if len(holder.sessions) > 0 {
			a.Error("the asker's EOL has not ended the transfer")
		}
	})
}

func TestFrozenHolderIsStillUnderstood(t *testing.T) {
	onAir(t, func(a *air) {
		asker := a.frozenAsker()
		expectSent := a.isolate(asker, func(sent []byte) [][]byte {
			return map[string][][]byte{
				string(frozen(a, "0-request")):        {frozen(a, "1-have")},
				string(frozen(a, "2-specific")):       {frozen(a, "3-send"), frozen(a, "6-eol-holder")},
				string(frozen(a, "4-packet-request")): {frozen(a, "5-packet-response")},
			}[string(sent)]
		})
		e := a.expect(asker, nil, frozenBody)
		want := frozenMeta
		want.Hops++
		if !reflect.DeepEqual(e.Meta, want) || e.Date != frozenDate || e.Neighbour != "02:00:00:00:00:01" {
			a.Errorf("%+v", e)
		}
		expectSent("0-request", "2-specific", "4-packet-request", "6-eol-asker")
	})
}

func TestLaterPacketsAreCountedAndIgnored(t *testing.T) {
	for what, change := range map[string]func(have []byte){
		"version":  func(have []byte) { have[0] |= 0x10 },
		"type":     func(have []byte) { have[0] = 7 },
		"envelope": func(have []byte) { have[11]++ },
	} {
		onAir(t, func(a *air) {
			asker, have := a.frozenAsker(), frozen(a, "1-have")
			change(have)
			a.isolate(asker, func([]byte) [][]byte { return [][]byte{have} })
			_, err := a.fetch(asker, nil)
			if n := asker.Counters.Snapshot(); !errors.Is(err, errNotFound) || n["dropped_version"] != n["requests_sent"] || len(asker.Cache.List()) > 0 {
				a.Errorf("a later %s: %v, %v", what, err, n)
			}
		})
	}
}
