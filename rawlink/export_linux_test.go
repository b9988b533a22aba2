package rawlink

import "testing"

// PeerOf makes a namespace with an interface of the given name, and returns the other
// end of its cable.
func PeerOf(t *testing.T, name string) *Link {
	t.Helper()
	veth(t, MinFrame)
	sh(t, "ip link set near down")
	sh(t, "ip link set near name "+name+" up")
	settle(t)
	return open(t, "far")
}
