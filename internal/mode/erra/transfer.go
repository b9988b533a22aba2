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
	// maxParallelSends is how many portions are sent to their first hops at once. More would only
	// slow each other down. With only one, the transfer would stall at every node that is out of
	// reach.
	maxParallelSends = 2
	// offerInterval is the time between offers.
	offerInterval = time.Second
	checkInterval = 100 * time.Millisecond

	// answerTimeout is how long to wait for the first report, and how long to keep trying a
	// destination that cannot be reached.
	answerTimeout = 5 * time.Second
	// silenceTimeout is how long to wait for each later report.
	silenceTimeout = 30 * time.Second
	// stallTimeout is how long to wait for a destination that answers but makes no progress.
	stallTimeout = 15 * time.Minute
)

const tryAgainHint = "\nSend it again when `broadside erra nodes` lists that address"

// A transfer is a file that is being sent.
type transfer struct {
	offer
	node    *node
	to      netip.Addr
	content io.ReaderAt
	changed wake.Signal

	mu              sync.Mutex
	window          *window
	latest          report
	reportedAt      time.Time // when the latest report arrived; zero before the first
	offerAcceptedAt time.Time // when the destination first accepted an offer
	lastSentAt      time.Time // when a portion was last sent
	unreachableAt   time.Time // when a node last failed to reach the destination
	sending         int       // the number of portions that are being sent to their first hops
	resent          int
}

// run sends the file, and returns the name under which the destination has saved it.
func (t *transfer) run(ctx context.Context, progress status.Progress) (name string, _ error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := mode.NewGroup(ctx)
	group.Go(func() error { return t.repeatOffer(ctx) })
	group.Go(func() (err error) {
		defer stop()
		for began := time.Now(); ; {
			name, err = t.outcome(began)
			if name != "" || err != nil {
				return err
			}
			done, err := t.sendDuePortions(ctx, group)
			if err != nil {
				return err
			}
			progress(done, uint64(t.length))
			if !t.changed.Wait(ctx, checkInterval) {
				return ctx.Err()
			}
		}
	})
	err := group.Wait()
	return name, err
}

// update changes the transfer under its lock, and wakes run.
func (t *transfer) update(change func(now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(time.Now())
	t.changed.Notify()
}

func (t *transfer) repeatOffer(ctx context.Context) error {
	for {
		if err := t.node.sendPacket(ctx, t.to, t.bytes(), nil); err != nil {
			t.noteUnreachable()
		} else {
			t.update(func(now time.Time) {
				if t.offerAcceptedAt.IsZero() {
					t.offerAcceptedAt = now
				}
			})
		}
		if !wake.Sleep(ctx, offerInterval) {
			return nil
		}
	}
}

func (t *transfer) noteUnreachable() { t.update(func(now time.Time) { t.unreachableAt = now }) }

func (t *transfer) handleReport(r report) {
	t.update(func(now time.Time) {
		if t.latest.state < stateSaved {
			t.latest, t.reportedAt = r, now
			t.window.report(r.held, now)
		}
	})
}

// outcome returns the saved name if the transfer has succeeded, or an error if it has failed. It
// returns neither while the transfer should continue.
func (t *transfer) outcome(began time.Time) (name string, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch noReports := t.reportedAt.IsZero(); {
	case t.latest.state == stateSaved && t.latest.text != "":
		return t.latest.text, nil
	case t.latest.state == stateDamaged:
		return "", errDamaged
	case t.latest.state == stateRefused:
		return "", fmt.Errorf("%s refused the file: %s\nMake room there, and send it again", t.to, text.Safe(t.latest.text))
	case noReports && t.offerAcceptedAt.IsZero() && !t.unreachableAt.IsZero() && time.Since(began) > answerTimeout:
		return "", fmt.Errorf("%s %w"+tryAgainHint, t.to, errUnreachable)
	case noReports && t.window.allSent() && time.Since(t.lastSentAt) > answerTimeout:
		return "", t.unconfirmed()
	case !noReports && time.Since(t.reportedAt) > silenceTimeout:
		return "", fmt.Errorf("%s stopped answering, with %d of %d portions"+tryAgainHint, t.to, t.latest.held.count(), t.portions())
	case !noReports && time.Since(t.lastSentAt) > stallTimeout && time.Since(began) > stallTimeout:
		return "", fmt.Errorf("%s has not finished saving the file\nLook at its inbox and its disk", t.to)
	}
	return "", nil
}

func (t *transfer) unconfirmed() error {
	if !t.unreachableAt.IsZero() {
		return fmt.Errorf("sent, but not confirmed, and at times %s could not be reached"+tryAgainHint, t.to)
	}
	return fmt.Errorf("sent, but not confirmed: %s makes no reports\nLook in its inbox before you send the file again", t.to)
}

// sendDuePortions starts sending the portions that are due. It returns the number of bytes that
// have reached the destination.
func (t *transfer) sendDuePortions(ctx context.Context, group mode.Group) (done uint64, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	noReports := t.reportedAt.IsZero()
	if noReports && (t.offerAcceptedAt.IsZero() || time.Since(t.offerAcceptedAt) < answerTimeout) {
		return 0, nil
	}
	for t.sending < maxParallelSends {
		number, ok := t.window.next(time.Now(), noReports)
		if !ok {
			break
		}
		if tries := t.window.portions[number].tries; tries > maxTries {
			return 0, fmt.Errorf("portion %d was lost %d times on its way to %s\nLook for a relay that drops packets: `broadside status --json` counts them", number, maxTries, t.to)
		} else if tries > 1 {
			t.resent++
			t.node.counters.Add("portions_resent", 1)
		}
		t.sending++
		group.Go(func() error { return t.sendPortion(ctx, number) })
	}
	return uint64(min(t.length, int64(t.latest.held.count())*t.portion)), nil
}

func (t *transfer) sendPortion(ctx context.Context, number int) error {
	payload := make([]byte, t.sizeOf(number))
	if n, err := t.content.ReadAt(payload, int64(number)*t.portion); n < len(payload) {
		return errors.Join(errors.New("the copy of the file cannot be read"), err)
	}
	h := header{t.node.link.Addr(), t.counter, uint8(number), uint64(t.length), t.node.nodeList.route(t.to)}
	forwarded := t.node.forward(ctx, h, payload)
	if forwarded {
		t.node.counters.Add("portions_sent", 1)
	} else {
		t.noteUnreachable()
	}
	t.update(func(now time.Time) {
		t.window.markSent(number)
		t.sending--
		t.lastSentAt = now
	})
	return nil
}
