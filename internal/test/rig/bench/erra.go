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

func (b *bench) erraOneChannel(context.Context) ([]trial, error) { return b.erra(false) }
func (b *bench) erraOwnLinks(context.Context) ([]trial, error)   { return b.erra(true) }

func (b *bench) erra(ownLinks bool) (trials []trial, _ error) {
	if !selected(b.Tools, report.Broadside) {
		return nil, nil
	}
	for i, c := range report.ERRACases(ownLinks) {
		fileSet, err := tool.NewFileSet(b.dir, fmt.Sprint("files", i), 1, c.File)
		if err != nil {
			return nil, err
		}
		trials = append(trials, b.repeat(c.String(), report.Broadside, defaultRuns, func(ctx context.Context, r *run) (report.Values, error) {
			return b.sweepPortionSizes(ctx, r, c, filepath.Join(fileSet.Dir, fileSet.Names[0]))
		})...)
	}
	return trials, nil
}

// sweepPortionSizes sends a file from the bootstrap node to the last node, once with each portion size.
func (b *bench) sweepPortionSizes(ctx context.Context, r *run, c report.ERRACase, file string) (report.Values, error) {
	nodes, err := b.startERRANodes(ctx, r, c)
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

// startERRANodes starts the nodes of a case, and returns once every node knows all the others.
func (b *bench) startERRANodes(ctx context.Context, r *run, c report.ERRACase) (nodes []*testbed.Device, _ error) {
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

// giveOwnLinks moves the rate limit from the channel to each radio, so that all radios can send at once.
func giveOwnLinks(a *air.Air, devices int) error {
	const ethernetFrame = ethernetHeader + air.MaxMTU
	// cost is the airtime of a full frame, counted in bytes at the channel's best rate.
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
