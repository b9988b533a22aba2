package wire

// maxOutbox is twice what a well-behaved peer has open at once.
const maxOutbox = 128

// An Outbox holds answers until there is a frame for them.
type Outbox struct {
	messages [][]byte
}

// Put queues a message whose body has at most MaxBody bytes, or returns
// ErrBusy.
func (o *Outbox) Put(kind byte, body []byte) error {
	if len(o.messages) >= maxOutbox {
		return ErrBusy
	}
	message, start := Begin(make([]byte, 0, MessageHeader+len(body)), kind)
	o.messages = append(o.messages, End(append(message, body...), start))
	return nil
}

// Len returns how many messages wait.
func (o *Outbox) Len() int { return len(o.messages) }

// Empty reports whether nothing waits.
func (o *Outbox) Empty() bool { return len(o.messages) == 0 }

// Append moves into frame as many messages as keep it a SmallFrame.
func (o *Outbox) Append(frame []byte) []byte {
	for len(o.messages) > 0 && len(frame)+len(o.messages[0]) <= SmallFrame {
		frame = append(frame, o.messages[0]...)
		o.messages[0] = nil
		o.messages = o.messages[1:]
	}
	return frame
}

// Fits reports whether a message with a body of that size keeps frame a
// SmallFrame.
func Fits(frame []byte, body int) bool { return len(frame)+MessageHeader+body <= SmallFrame }
