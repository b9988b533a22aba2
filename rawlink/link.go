package rawlink

import "fmt"

// A Link is an open interface. One goroutine may call Read while another calls
// Write; the other methods are safe from any goroutine.
type Link struct {
	name  string
	addr  Addr
	mtu   int
	drops counters
	sock  *socket
}

// Open starts to receive frames of the given EtherType on the named interface,
// which need not be up yet. Its address and MTU are read once, here.
// The error matches [ErrGone] if there is no such interface.
func Open(iface string, etherType uint16) (*Link, error) {
	l := &Link{name: iface}
	if err := l.open(etherType); err != nil {
		return nil, fmt.Errorf("open interface %q: %w", iface, err)
	}
	return l, nil
}

// Addr returns the interface's own address.
func (l *Link) Addr() Addr { return l.addr }

// MTU returns the largest payload that Write sends, in MinFrame..MaxFrame.
func (l *Link) MTU() int { return l.mtu }

// Read blocks until it has at least one frame that a peer sent to our address
// or to Broadcast. The slice and its payloads are valid until the next Read.
//
// It keeps waiting while the interface is down. Its error matches [ErrGone] within half a
// second of the interface's removal, and [net.ErrClosed] after Close.
func (l *Link) Read() ([]Frame, error) {
	frames, err := l.sock.read()
	if err != nil {
		return nil, fmt.Errorf("read from %q: %w", l.name, err)
	}
	return frames, nil
}

// Write sends the frames in order and keeps no reference to them. The kernel queues only
// about 16 full frames, so that an urgent one never waits long, and Write blocks until
// there is room. It drops the frames that are still unsent 250 ms after the call began, so
// keep batches short on a slow link.
//
// A dropped frame is counted and is not an error. The error matches [ErrGone]
// if the interface was removed, and [net.ErrClosed] after Close.
func (l *Link) Write(frames []Frame) error {
	if err := l.sock.write(frames); err != nil {
		return fmt.Errorf("write to %q: %w", l.name, err)
	}
	return nil
}

// Close releases the socket and unblocks Read and Write.
func (l *Link) Close() error {
	// Read the kernel's drop count now, because it is lost when the socket closes.
	l.drops[rxOverflow].Add(l.sock.overflows())
	return l.sock.close()
}
