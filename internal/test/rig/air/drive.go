package air

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"time"

	"broadside/internal/test/rig/driveby"
)

// A Drive is one pass of two cars, with its rules loaded into the kernel in advance. Playing
// a step therefore starts no process and costs almost nothing.
type Drive struct {
	air   *Air
	steps []driveby.Step
}

// LoadDrive prepares a pass, in place of any earlier one, and sets the rate of its first
// step. The cost of a broadcast, counted in unicast frames, stays as it is at that first
// rate for the whole pass.
func (a *Air) LoadDrive(steps []driveby.Step) (*Drive, error) {
	if len(steps) == 0 {
		return nil, errors.New("air: a drive needs at least one step")
	}
	var s script
	for i, step := range steps {
		if valid := step.Rate >= minRate && step.Rate <= maxRate; !valid {
			return nil, fmt.Errorf("air: rate %v in step %d; it may be %v to %v Mbit/s", step.Rate, i, minRate, maxRate)
		}
		if slices.Index(steps, step) == i {
			s.addStep(stepChain(steps, step), step)
		}
	}
	if err := a.medium.nft(s); err != nil {
		return nil, err
	}
	return &Drive{a, steps}, a.SetRate(steps[0].Rate)
}

// stepChain returns the name of a step's nft chain. Equal steps use the same chain, to keep
// the rule set small. nft starts reading the rules again whenever they change, so with too
// many rules it might never finish during a drive.
func stepChain(steps []driveby.Step, step driveby.Step) string {
	return fmt.Sprint("step", slices.Index(steps, step))
}

// addStep adds the chain that drops frames as the step says. For losses that depend on
// length, a frame gets one random draw for each bit that is set in its length. The product
// of the chances of surviving these draws is exactly the chance for the whole length.
func (s *script) addStep(chain string, step driveby.Step) {
	s.add("add chain bridge air %s", chain)
	s.add("flush chain bridge air %s", chain)
	s.addFault(chain, step.Loss, "drop")
	for bit := 1; bit <= MaxMTU; bit *= 2 {
		s.addFault(fmt.Sprintf("%s meta length & %d != 0", chain, bit), driveby.Step{Burst: step.Burst}.LossOf(bit), "drop")
	}
	s.add("add rule bridge air %s accept", chain)
}

// Play puts all devices in range for the length of the pass. Each step has its own deadline,
// so delays do not add up. It returns the longest delay of any step.
func (d *Drive) Play(ctx context.Context) (late time.Duration, err error) {
	var stderr bytes.Buffer
	tc := exec.Command("tc", "-batch", "-")
	tc.Stderr = &stderr
	commands, err := tc.StdinPipe()
	if err == nil {
		err = d.air.medium.do(tc.Start)
	}
	if err != nil {
		return 0, fmt.Errorf("air: start tc: %w", err)
	}
	late, err = d.play(ctx, commands)
	if err = errors.Join(err, d.air.NoneInRange(), commands.Close(), tc.Wait()); err != nil {
		return 0, fmt.Errorf("air: play a drive: %w %s", err, bytes.TrimSpace(stderr.Bytes()))
	}
	return late, nil
}

func (d *Drive) play(ctx context.Context, tc io.Writer) (late time.Duration, _ error) {
	due := time.Now()
	for _, step := range d.steps {
		if _, err := fmt.Fprintln(tc, strings.Join(d.air.classes("change", step.Rate), "\n")); err != nil {
			return 0, err
		}
		if err := d.air.useChain(stepChain(d.steps, step)); err != nil {
			return 0, err
		}
		late, due = max(late, time.Since(due)), due.Add(driveby.StepTime)
		select {
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-time.After(time.Until(due)):
		}
	}
	return max(late, time.Since(due)), nil
}
