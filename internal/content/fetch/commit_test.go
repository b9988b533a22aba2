package fetch

import (
	"io"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/proto/timing"
)

func TestWhenTheNextCommitIsDue(t *testing.T) {
	const ms = time.Millisecond
	ordinary, urgent := &certs.Certificate{Name: "a"}, &certs.Certificate{Name: "b", Priority: 1}
	commit := func(p *CommitPacer, from, to time.Duration, err error) {
		p.Begin(from)
		p.End(to, err)
	}
	// Each case follows a commit that ran from 0 to 300 ms.
	for name, c := range map[string]struct {
		do   func(p *CommitPacer)
		want time.Duration
	}{
		"nothing waits":                 {func(*CommitPacer) {}, timing.Never},
		"progress, from start to start": {func(p *CommitPacer) { p.Request(CheckpointInterval) }, 1000 * ms},
		"progress on a very slow card": {func(p *CommitPacer) {
			commit(p, 1000*ms, 3000*ms, nil)
			p.Request(CheckpointInterval)
		}, 3200 * ms},
		"a file among others":   {func(p *CommitPacer) { p.RequestInstall(ordinary, false) }, 500 * ms},
		"the last file":         {func(p *CommitPacer) { p.RequestInstall(ordinary, true) }, 300 * ms},
		"a catalogue":           {func(p *CommitPacer) { p.RequestInstall(&certs.Certificate{}, false) }, 300 * ms},
		"the first urgent file": {func(p *CommitPacer) { p.RequestInstall(urgent, false) }, 300 * ms},
		"the second urgent file": {func(p *CommitPacer) {
			p.RequestInstall(urgent, false)
			commit(p, 300*ms, 400*ms, nil)
			p.RequestInstall(urgent, false)
		}, 450 * ms},
		"held back only once": {func(p *CommitPacer) {
			p.Request(AtOnce)
			p.Delay(300 * ms)
			p.Delay(440 * ms)
		}, 450 * ms},
		"the awaited file ends the hold": {func(p *CommitPacer) {
			p.Delay(300 * ms)
			p.RequestInstall(urgent, false)
		}, 300 * ms},
		"while one is running": {func(p *CommitPacer) {
			p.Begin(400 * ms)
			p.Request(AtOnce)
		}, timing.Never},
		"after a failure": {func(p *CommitPacer) {
			commit(p, 400*ms, 500*ms, io.ErrShortWrite)
			p.Request(AtOnce)
		}, 2500 * ms},
	} {
		p := NewCommitPacer(0)
		commit(&p, 0, 300*ms, nil)
		c.do(&p)
		if got := p.Due(); got != c.want {
			t.Errorf("%s: due at %s, want %s", name, got, c.want)
		}
	}
}
