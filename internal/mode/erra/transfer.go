package erra

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"sync"
	"time"

	"broadside/internal/base/text"
	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/status"
)

const (
	// lanes is how many portions leave at once. More would only slow each other, and one
	// would stop for every node that is out of reach.
	lanes = 2
	// pollEvery is the time between offers.
	pollEvery = time.Second
	tick      = 100 * time.Millisecond

	// answerPatience is for a first report, and for a destination that is not reached.
	answerPatience  = 5 * time.Second
	silencePatience = 30 * time.Second
	// stallPatience is for a destination that answers, but gets no further.
	stallPatience = 15 * time.Minute
)

const tryAgain = "\nSend it again when `broadside erra nodes` lists that address"

// A transfer is a file at its source.
type transfer struct {
	offer
	node    *node
	to      netip.Addr
	content io.ReaderAt
	news    wake.Signal

	mu       sync.Mutex
	window   *window
	latest   report
	heard    time.Time // of the latest report; zero before the first
	taken    time.Time // when the destination first took an offer
	moved    time.Time // when a portion last left
	missedAt time.Time // when a node last failed to reach the destination
	leaving  int
	resent   int
}

// run returns the name under which the destination has saved the file.
func (t *transfer) run(ctx context.Context, progress status.Progress) (name string, _ error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := mode.NewGroup(ctx)
	group.Go(func() error { return t.poll(ctx) })
	group.Go(func() (err error) {
		defer stop()
		for began := time.Now(); ; {
			name, err = t.outcome(began)
			if name != "" || err != nil {
				return err
			}
			done, err := t.launch(ctx, group)
			if err != nil {
				return err
			}
			progress(done, uint64(t.length))
			if !t.news.Wait(ctx, tick) {
				return ctx.Err()
			}
		}
	})
	err := group.Wait()
	return name, err
}

// update changes the transfer under its lock, and has run look at it.
func (t *transfer) update(change func(now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(time.Now())
	t.news.Notify()
}

func (t *transfer) poll(ctx context.Context) error {
	for ok := true; ok; ok = wake.Sleep(ctx, pollEvery) {
		if t.node.post(ctx, t.to, t.bytes(), nil) != nil {
			t.missed()
			continue
		}
		t.update(func(now time.Time) {
			if t.taken.IsZero() {
				t.taken = now
			}
		})
	}
	return nil
}

func (t *transfer) missed() { t.update(func(now time.Time) { t.missedAt = now }) }

func (t *transfer) reported(r report) {
	t.update(func(now time.Time) {
		if t.latest.state < stateSaved {
			t.latest, t.heard = r, now
			t.window.report(r.held, now)
		}
	})
}

// outcome returns neither a name nor an error while the transfer is to go on.
func (t *transfer) outcome(began time.Time) (name string, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch never := t.heard.IsZero(); {
	case t.latest.state == stateSaved && t.latest.text != "":
		return t.latest.text, nil
	case t.latest.state == stateDamaged:
		return "", errDamaged
	case t.latest.state == stateRefused:
		return "", fmt.Errorf("%s refused the file: %s\nMake room there, and send it again", t.to, text.Safe(t.latest.text))
	case never && t.taken.IsZero() && !t.missedAt.IsZero() && time.Since(began) > answerPatience:
		return "", fmt.Errorf("%s %w"+tryAgain, t.to, errUnreachable)
	case never && t.window.allLeft() && time.Since(t.moved) > answerPatience:
		return "", t.unconfirmed()
	case !never && time.Since(t.heard) > silencePatience:
		return "", fmt.Errorf("%s stopped answering, with %d of %d portions"+tryAgain, t.to, t.latest.held.count(), t.portions())
	case !never && time.Since(t.moved) > stallPatience && time.Since(began) > stallPatience:
		return "", fmt.Errorf("%s has not finished saving the file\nLook at its inbox and its disk", t.to)
	}
	return "", nil
}

func (t *transfer) unconfirmed() error {
	if !t.missedAt.IsZero() {
		return fmt.Errorf("sent, but not confirmed, and at times %s could not be reached"+tryAgain, t.to)
	}
	return fmt.Errorf("sent, but not confirmed: %s makes no reports\nLook in its inbox before you send the file again", t.to)
}

// launch starts the portions that are due, and returns the bytes that have arrived.
func (t *transfer) launch(ctx context.Context, group mode.Group) (done uint64, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	blind := t.heard.IsZero()
	if blind && (t.taken.IsZero() || time.Since(t.taken) < answerPatience) {
		return 0, nil
	}
	for t.leaving < lanes {
		number, ok := t.window.next(time.Now(), blind)
		if !ok {
			break
		}
		if tries := t.window.flights[number].tries; tries > maxTries {
			return 0, fmt.Errorf("portion %d was lost %d times on its way to %s\nLook for a relay that drops packets: `broadside status --json` counts them", number, maxTries, t.to)
		} else if tries > 1 {
			t.resent++
			t.node.counters.Add("portions_resent", 1)
		}
		t.leaving++
		group.Go(func() error { return t.emit(ctx, number) })
	}
	return uint64(min(t.length, int64(t.latest.held.count())*t.portion)), nil
}

func (t *transfer) emit(ctx context.Context, number int) error {
	payload := make([]byte, t.sizeOf(number))
	if n, err := t.content.ReadAt(payload, int64(number)*t.portion); n < len(payload) {
		return errors.Join(errors.New("the copy of the file cannot be read"), err)
	}
	h := header{t.node.link.Addr(), t.counter, uint8(number), uint64(t.length), t.node.roster.route(t.to)}
	if t.node.forward(ctx, h, payload) {
		t.node.counters.Add("portions_sent", 1)
	} else {
		t.missed()
	}
	t.update(func(now time.Time) {
		t.window.left(number)
		t.leaving, t.moved = t.leaving-1, now
	})
	return nil
}
