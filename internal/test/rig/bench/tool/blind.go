package tool

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"github.com/mdlayher/packet"

	"broadside/internal/test/rig/testbed"
)

// blindType is IEEE 802's second EtherType for local experiments.
const blindType = 0x88B6

// BlindSender is a sender that fills the channel with full frames and never listens. All payload
// that arrives counts as received bytes, and it delivers no files.
type BlindSender struct{}

// Name implements Tool.
func (BlindSender) Name() string { return "blind sender" }

// Version implements Tool.
func (BlindSender) Version(context.Context) (string, error) { return "", nil }

// Prepare implements Tool. The sender runs until Finish or the end of the
// context that started it.
func (BlindSender) Prepare(context.Context, string, *FileSet) (Start, error) {
	return func(ctx context.Context, l Link) (Pair, error) {
		conn, err := l.Sender.Listen(blindType)
		if err != nil {
			return nil, err
		}
		ctx, stop := context.WithCancel(ctx)
		p := blindPair{l, stop, make(chan error, 1)}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		go func() { p.ended <- saturate(ctx, conn, l) }()
		return p, nil
	}, nil
}

// saturate sends frames until ctx ends. The socket's buffer paces it, because a frame stays
// in that buffer until its airtime is spent.
func saturate(ctx context.Context, conn *packet.Conn, l Link) error {
	to := &packet.Addr{HardwareAddr: l.Receiver.MAC()}
	frame := slices.Concat(l.Receiver.MAC(), l.Sender.MAC(), []byte{blindType >> 8, blindType & 0xFF}, make([]byte, l.Sender.MTU()))
	for ctx.Err() == nil {
		if _, err := conn.WriteTo(frame, to); ctx.Err() == nil && err != nil {
			return err
		}
	}
	return nil
}

type blindPair struct {
	link  Link
	stop  context.CancelFunc
	ended chan error
}

func (p blindPair) Folder() string { return filepath.Join(p.link.Dir, "none") }

func (blindPair) Usage() ([2]testbed.Usage, error) {
	return [2]testbed.Usage{}, errors.New("the blind sender has no process of its own")
}

func (p blindPair) Finish(context.Context) (int64, error) {
	p.stop()
	heard, err := p.link.Receiver.Heard()
	return heard.Bytes, errors.Join(err, <-p.ended)
}
