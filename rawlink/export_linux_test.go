package rawlink

import "testing"

// PeerOf creates a network namespace with a veth interface of the given name, and returns
// a link on the other end of the veth pair.
func PeerOf(t *testing.T, name string) *Link {
	t.Helper()
	veth(t, MinFrame)
	sh(t, "ip link set near down")
	sh(t, "ip link set near name "+name+" up")
	awaitLinkUp(t)
	return open(t, "far")
}
