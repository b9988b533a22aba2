package repo

import (
	"os"
	"path/filepath"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func (pub *testPublisher) revoke() (Revocation, error) {
	return Revoke(pub.t.Context(), pub.ca, pub.repo, "maps", func() {})
}

// expectRevoked checks that a device which knows any of the keys treats that key as revoked after
// reading the repository.
func (pub *testPublisher) expectRevoked(keys ...*certs.Signer) {
	pub.t.Helper()
	providerList := must.Get(os.Open(filepath.Join(pub.repo, ProviderListName)))
	defer providerList.Close()
	must.Equal(pub.t, "index", must.Get(ReadProviderList(providerList)), []string{"maps"})
	r := &repository{dir: pub.repo}
	must.Do(r.withManifest("maps", r.readFiles))
	for _, key := range keys {
		trust := certs.NewTrust(pub.authority)
		must.Get(trust.Add(key.Provider()))
		must.Get(trust.Add(r.previous))
		must.ErrorContains(pub.t, trust.Check(must.Get(key.Sign([]certs.Certificate{{Name: "a", Version: 1}}))[0]), certs.ErrRetired.Error())
	}
}

func TestRevokeCoversEveryKeyIssued(t *testing.T) {
	pub := newTestPublisher(t, "a")
	pub.publish(pub.withLedger(Options{}))
	pub.write("a", "second")
	pub.publish(pub.withLedger(Options{}))
	first := pub.signer
	pub.issue() // this key is stolen before it is ever used
	must.Equal(t, "revocation", must.Get(pub.revoke()), Revocation{KeySerial: 2})
	pub.expectRevoked(first, pub.signer)
	before := snapshot(pub.repo)
	must.Equal(t, "second revocation", must.Get(pub.revoke()), Revocation{KeySerial: 2, Already: true})
	for _, pub.signer = range []*certs.Signer{first, pub.signer} {
		must.ErrorContains(t, pub.tryPublish(pub.withLedger(Options{})), "has been revoked")
	}
	must.Equal(t, "repository", snapshot(pub.repo), before)

	pub.issue()
	pub.publish(pub.withLedger(Options{}))
	pub.expect("a v2")
}

func TestRevokeWorksWithAMissingOrDamagedRepository(t *testing.T) {
	pub := newTestPublisher(t, "a")
	must.Equal(t, "with none", must.Get(pub.revoke()), Revocation{KeySerial: 1, Unlisted: true})
	pub.expectRevoked(pub.signer)

	pub.issue()
	must.Equal(t, "first", pub.publish(Options{}).First, true)
	must.Do(os.Truncate(pub.manifestPath(), 200))
	must.Equal(t, "with a damaged one", must.Get(pub.revoke()), Revocation{KeySerial: 2, SetAside: pub.manifestPath() + ".damaged"})
	pub.expectRevoked(pub.signer)
	must.Equal(t, "bytes set aside", must.Get(os.Stat(pub.manifestPath()+".damaged")).Size(), 200)
}

func TestRevokeByAnOldCopyOfTheCA(t *testing.T) {
	pub, backup := newTestPublisher(t, "a"), t.TempDir()
	must.Do(os.CopyFS(backup, os.DirFS(pub.ca)))
	pub.issue()
	pub.publish(Options{})
	pub.ca = backup
	must.Equal(t, "serial", must.Get(pub.revoke()).KeySerial, 2)
	pub.expectRevoked(pub.signer)
	must.Equal(t, "next serial", must.Get(Issue(pub.ca, "maps", pub.key+"2")).Provider().KeySerial, 3)
}

func TestRevokeRefuses(t *testing.T) {
	pub := newTestPublisher(t, "a")
	_, err := Revoke(t.Context(), pub.ca, pub.repo, "mpas", func() {})
	must.ErrorContains(t, err, "no key to provider mpas")
	if exists(pub.repo) {
		t.Error("a repository was made for a mistyped name")
	}

	otherCA := newTestPublisher(t, "a")
	otherCA.issue()
	otherCA.repo = pub.repo
	otherCA.publish(Options{})
	before := snapshot(pub.repo)
	_, err = pub.revoke()
	must.ErrorContains(t, err, "which this CA did not issue", `"maps 2"`)
	must.Equal(t, "repository", snapshot(pub.repo), before)
}

func TestWhatARevokedKeyAddedIsNotSignedAgain(t *testing.T) {
	pub := newTestPublisher(t, "a", "b", "planted")
	pub.publish(Options{})
	pub.remove("planted")
	must.Get(pub.revoke())
	pub.issue()
	must.ErrorContains(t, pub.tryPublish(Options{}), "planted", "--prune")
	pub.publish(Options{Prune: true})
	pub.expect("a v1", "b v1", "planted v2 withdrawn")
}
