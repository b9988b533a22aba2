package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"broadside/internal/mode/erra"
	"broadside/internal/status"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/testbed"
)

func (b *bench) erraShared(context.Context) ([]trial, error) { return b.erra(false) }
func (b *bench) erraApart(context.Context) ([]trial, error)  { return b.erra(true) }

func (b *bench) erra(ownLinks bool) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	for i, c := range report.Convoys(ownLinks) {
		cargo, err := tool.NewCargo(b.dir, fmt.Sprint("cargo", i), 1, c.File)
		if err != nil {
			return nil, err
		}
		trials = append(trials, b.repeat(c.String(), report.Broadside, usualRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return b.sweep(ctx, r, c, filepath.Join(cargo.Dir, cargo.Names[0]))
		})...)
	}
	return trials, nil
}

// sweep sends a file from the bootstrap to the last node, once in each portion size.
func (b *bench) sweep(ctx context.Context, r *run, c report.Convoy, file string) (report.Values, error) {
	nodes, err := b.convoy(ctx, r, c)
	if err != nil {
		return nil, err
	}
	if err := r.begin(ctx); err != nil {
		return nil, err
	}
	v := report.Values{}
	for _, portion := range report.Portions {
		out, err := nodes[0].Run(ctx, "erra", "send", "--json", "--portion", strconv.Itoa(portion), file, nodes[c.Nodes-1].Radio.Addr().String())
		if err != nil {
			return nil, err
		}
		var receipt erra.Receipt
		if err := json.Unmarshal([]byte(out), &receipt); err != nil {
			return nil, err
		}
		if receipt.Relays != c.Nodes-2 {
			return nil, fmt.Errorf("only %d relays took part", receipt.Relays)
		}
		v[report.SecondsAt(portion)] = receipt.Seconds
		v[report.Resent] += float64(receipt.Resent)
	}
	return v, r.end(ctx)
}

// convoy returns once every node has the whole list.
func (b *bench) convoy(ctx context.Context, r *run, c report.Convoy) (nodes []*testbed.Device, _ error) {
	a, err := r.channel(c.Nodes, air.MaxMTU, 0)
	if err == nil {
		err = a.AllInRange()
	}
	if err == nil && c.OwnLinks {
		err = giveOwnLinks(a, c.Nodes)
	}
	if err != nil {
		return nil, err
	}
	for i := range c.Nodes {
		dir := filepath.Join(r.dir, strconv.Itoa(i))
		d, err := b.product.Device(dir, a.Device(i), tool.Blank())
		if err != nil {
			return nil, err
		}
		err = errors.Join(d.Set("erra.enabled", true), d.Set("erra.inbox", filepath.Join(dir, "inbox")), d.Set("erra.bootstrap", a.Device(0).Addr().String()))
		if err := errors.Join(err, d.Start(ctx)); err != nil {
			return nil, err
		}
		nodes = append(nodes, d)
	}
	for _, d := range nodes {
		if _, err := d.Await(ctx, func(s status.Status) bool {
			var detail erra.Detail
			return json.Unmarshal(s.Modes["erra"].Detail, &detail) == nil && len(detail.Nodes) == c.Nodes
		}); err != nil {
			return nil, err
		}
	}
	return nodes, nil
}

// giveOwnLinks moves the limit from the channel to each radio, so that all can send at once.
func giveOwnLinks(a *air.Air, devices int) error {
	const ethernetFrame = ethernetHeader + air.MaxMTU
	// The bytes that the channel's best rate could send in the time of a full frame.
	cost := int(air.MaxMTU * air.BestRate / air.Limit(air.BestRate, air.MaxMTU))
	args := strings.Fields(fmt.Sprintf("qdisc add dev %s root tbf rate %dmbit overhead %d burst %d limit 4mb",
		air.Interface, air.BestRate, cost-ethernetFrame, 3*cost))
	for i := range devices {
		tc := exec.Command("tc", args...)
		tc.Stderr = os.Stderr
		if err := a.Device(i).Do(tc.Run); err != nil {
			return fmt.Errorf("limit a radio: %w", err)
		}
	}
	return a.SetRate(air.Unshaped)
}
