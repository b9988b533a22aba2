package wire

// The kinds of message. A device skips those that it does not know.
const (
	Beacon    = 0x01
	Challenge = 0x02

	ProvidersRequest   = 0x10
	Providers          = 0x11
	CertificateRequest = 0x12
	Certificate        = 0x13

	Filters = 0x20
	Match   = 0x21
	Records = 0x22
	Reply   = 0x23

	Want          = 0x30
	Data          = 0x31
	LastData      = 0x32
	Lack          = 0x33
	BroadcastData = 0x34
	Coded         = 0x35
)

// The sizes of the bodies that have no list at their end. A later release may lengthen these.
const (
	BeaconSize             = 4 + 16 + 8 + 2 + 2 + 1
	CertificateRequestSize = 2 + 20 + 8
	LackSize               = 8 + 2
)

// Known reports whether this release has messages of a kind.
func Known(kind byte) bool {
	switch kind {
	case Beacon, Challenge, ProvidersRequest, Providers, CertificateRequest, Certificate,
		Filters, Match, Records, Reply, Want, Data, LastData, Lack, BroadcastData, Coded:
		return true
	}
	return false
}

// Lengthened reports whether a body goes on after the fields that this release knows.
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
