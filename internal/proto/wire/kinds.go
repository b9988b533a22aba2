package wire

// The kinds of message. A device skips those that it does not know. The format of each is
// in docs/internals/protocol.md.
const (
	// Beacon announces a device, with hashes of its files and provider records. Every
	// device broadcasts it regularly. Sent to one peer it is a hello, which begins a
	// contact.
	Beacon = 0x01
	// Challenge tests whether addresses belong to real devices. A device in a crowd or a
	// flood broadcasts a token for each address, and the device with that address echoes
	// the token in a Challenge of its own.
	Challenge = 0x02

	// ProvidersRequest asks a peer for a page of its provider records. A device sends it
	// when the peer's beacon has a trust hash that it does not know.
	ProvidersRequest = 0x10
	// Providers is the peer's answer to a ProvidersRequest: one page of records.
	Providers = 0x11
	// CertificateRequest asks for the certificate of a file. A device sends it to a peer
	// that has offered a newer version.
	CertificateRequest = 0x12
	// Certificate is the peer's answer to a CertificateRequest: the certificate, its proof,
	// and which forms and blocks of the file the peer holds.
	Certificate = 0x13

	// Filters holds Bloom filters of the ids and states of one group of files. The device
	// that begins a discovery round sends one for each group.
	Filters = 0x20
	// Match is the peer's answer to Filters: a Bloom filter of the files that both devices
	// have, but in different states.
	Match = 0x21
	// Records lists the versions that a device has of some files. It sends them after a
	// Match, or to announce or ask about particular files.
	Records = 0x22
	// Reply is the peer's answer to Records: its own records of those files for which it
	// has a newer version.
	Reply = 0x23

	// Want is a receiver's complete order of blocks from one sender. It replaces the
	// previous order, and acknowledges the data that has arrived.
	Want = 0x30
	// Data carries ordered slices of one blob from a sender to one receiver.
	Data = 0x31
	// LastData is Data that also asks the receiver for a Want at once. A sender uses it
	// mainly when it can send no more until it gets a new order.
	LastData = 0x32
	// Lack is a sender's answer to a Want for a blob that it does not serve.
	Lack = 0x33
	// BroadcastData carries slices that several receivers have ordered. The sender
	// broadcasts it, and it has no sequence number.
	BroadcastData = 0x34
	// Coded carries the XOR of slices that different receivers have lost. The sender
	// broadcasts it to repair all those losses with one frame.
	Coded = 0x35
)

// The sizes in bytes of the bodies that do not end in a list. A later release may add
// fields to these bodies.
const (
	BeaconSize             = 4 + 16 + 8 + 2 + 2 + 1
	CertificateRequestSize = 2 + 20 + 8
	LackSize               = 8 + 2
)

// Known reports whether this release understands messages of the given kind.
func Known(kind byte) bool {
	switch kind {
	case Beacon, Challenge, ProvidersRequest, Providers, CertificateRequest, Certificate,
		Filters, Match, Records, Reply, Want, Data, LastData, Lack, BroadcastData, Coded:
		return true
	}
	return false
}

// Lengthened reports whether a body has extra bytes after the fields that this release
// knows.
func Lengthened(kind byte, body []byte) bool {
	switch kind {
	case Beacon:
		return len(body) > BeaconSize
	case CertificateRequest:
		return len(body) > CertificateRequestSize
	case Lack:
		return len(body) > LackSize
	}
	return false
}
