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

// A Multicaster is a tool that can send to several receivers at once.
type Multicaster interface {
	Tool
	// PrepareMulticast is like Prepare, for several receivers.
	PrepareMulticast(ctx context.Context, dir string, fileSet *FileSet) (StartMulticast, error)
}

// StartMulticast is like Start. Device 0 is the sender, and the following devices are the receivers.
type StartMulticast func(ctx context.Context, dir string, radios Radios, receivers int) (Multicast, error)

// A Multicast is a running sender and its receivers.
type Multicast struct {
	Folders []string     // one for each receiver; see Pair.Folder
	Begin   func() error // if not nil, call it once all devices are in range
}

// PrepareMulticast implements Multicaster.
func (b Broadside) PrepareMulticast(ctx context.Context, dir string, set *FileSet) (StartMulticast, error) {
	templates, err := b.Templates(ctx, dir, set)
	return func(ctx context.Context, dir string, radios Radios, receivers int) (Multicast, error) {
		var multicast Multicast
		devices, err := b.Devices(ctx, dir, radios, slices.Concat(templates[:1], slices.Repeat(templates[1:], receivers))...)
		if err != nil {
			return multicast, err
		}
		for _, d := range devices[1:] {
			multicast.Folders = append(multicast.Folders, Folder(d, set))
		}
		return multicast, nil
	}, err
}

// PrepareMulticast implements Multicaster. The sender starts only when all receivers are in
// range. Otherwise it might begin with some of them, and then send the file again to the
// rest.
func (uftp) PrepareMulticast(_ context.Context, _ string, set *FileSet) (StartMulticast, error) {
	return func(ctx context.Context, dir string, radios Radios, receivers int) (multicast Multicast, _ error) {
		var ids []string
		var p uftpPair
		for i := 1; i <= receivers; i++ {
			l := Link{Dir: filepath.Join(dir, fmt.Sprint(i)), Sender: radios.Device(0), Receiver: radios.Device(i), Rate: air.BestRate}
			err := os.Mkdir(l.Dir, 0o755)
			if err == nil {
				p.competitorPair, err = newCompetitorPair(l, "")
			}
			if err != nil {
				return multicast, err
			}
			ids = append(ids, fmt.Sprintf("%#x", i+1))
			if err := p.listen(ctx, ids[i-1]); err != nil {
				return multicast, err
			}
			multicast.Folders = append(multicast.Folders, p.Folder())
		}
		pace := uftpFixed(air.BroadcastLimit(air.DefaultBroadcastRate, p.Sender.MTU()))
		multicast.Begin = func() error {
			return p.send(slices.Concat(pace, []string{"-H", strings.Join(ids, ",")}, prefixed(set.Dir+"/", set.Names))...)
		}
		return multicast, nil
	}, nil
}
