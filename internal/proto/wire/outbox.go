package wire

// maxOutbox is twice the number of requests that a well-behaved peer has open at once.
const maxOutbox = 128

// An Outbox holds answers until there is a frame for them.
type Outbox struct {
	messages [][]byte
}

// Put queues a message, whose body must have at most MaxBody bytes. It returns an error if
// the outbox is full.
func (o *Outbox) Put(kind byte, body []byte) error {
	if len(o.messages) >= maxOutbox {
		return ErrTooManyRequests
	}
	message, start := Begin(make([]byte, 0, MessageHeader+len(body)), kind)
	o.messages = append(o.messages, End(append(message, body...), start))
	return nil
}

// Len returns how many messages are queued.
func (o *Outbox) Len() int { return len(o.messages) }

// Empty reports whether no message is queued.
func (o *Outbox) Empty() bool { return len(o.messages) == 0 }

// Append moves as many messages into frame as fit within SmallFrame bytes.
func (o *Outbox) Append(frame []byte) []byte {
	for len(o.messages) > 0 && len(frame)+len(o.messages[0]) <= SmallFrame {
		frame = append(frame, o.messages[0]...)
		o.messages[0] = nil
		o.messages = o.messages[1:]
	}
	return frame
}

// Fits reports whether frame stays within SmallFrame bytes if a message with a body of the
// given size is added.
func Fits(frame []byte, body int) bool { return len(frame)+MessageHeader+body <= SmallFrame }
