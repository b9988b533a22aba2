package tool

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"broadside/internal/test/rig/air"
)

// A Caster is a tool that can send to several receivers at once.
type Caster interface {
	Tool
	// PrepareCast is like Prepare.
	PrepareCast(ctx context.Context, dir string, cargo *Cargo) (StartCast, error)
}

// StartCast is like Start. Device 0 sends, and the next ones receive.
type StartCast func(ctx context.Context, dir string, radios Radios, receivers int) (Cast, error)

// A Cast is a running sender and its receivers.
type Cast struct {
	Folders []string     // by receiver; see Pair.Folder
	Begin   func() error // to be called once all are in range, unless nil
}

// PrepareCast implements Caster.
func (b Broadside) PrepareCast(ctx context.Context, dir string, c *Cargo) (StartCast, error) {
	stocks, err := b.Stocks(ctx, dir, c)
	return func(ctx context.Context, dir string, radios Radios, receivers int) (Cast, error) {
		var cast Cast
		devices, err := b.Devices(ctx, dir, radios, slices.Concat(stocks[:1], slices.Repeat(stocks[1:], receivers))...)
		if err != nil {
			return cast, err
		}
		for _, d := range devices[1:] {
			cast.Folders = append(cast.Folders, Folder(d, c))
		}
		return cast, nil
	}, err
}

// PrepareCast implements Caster. The sender starts only when all are in range, or
// it might begin with some of them and send the file again to the rest.
func (uftp) PrepareCast(_ context.Context, _ string, c *Cargo) (StartCast, error) {
	return func(ctx context.Context, dir string, radios Radios, receivers int) (cast Cast, _ error) {
		var ids []string
		var p uftpPair
		for i := 1; i <= receivers; i++ {
			l := Link{Dir: filepath.Join(dir, fmt.Sprint(i)), Sender: radios.Device(0), Receiver: radios.Device(i), Rate: air.BestRate}
			err := os.Mkdir(l.Dir, 0o755)
			if err == nil {
				p.peerPair, err = newPeerPair(l, "")
			}
			if err != nil {
				return cast, err
			}
			ids = append(ids, fmt.Sprintf("%#x", i+1))
			if err := p.listen(ctx, ids[i-1]); err != nil {
				return cast, err
			}
			cast.Folders = append(cast.Folders, p.Folder())
		}
		pace := uftpFixed(air.BroadcastLimit(air.DefaultBroadcastRate, p.Sender.MTU()))
		cast.Begin = func() error {
			return p.send(slices.Concat(pace, []string{"-H", strings.Join(ids, ",")}, prefixed(c.Dir+"/", c.Names))...)
		}
		return cast, nil
	}, nil
}
