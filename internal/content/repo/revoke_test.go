package repo

import (
	"os"
	"path/filepath"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func (d *desk) revoke() (Revocation, error) {
	return Revoke(d.t.Context(), d.ca, d.repo, "maps", func() {})
}

// expectRevoked reads the repository as a device that knows each of the keys would.
func (d *desk) expectRevoked(keys ...*certs.Signer) {
	d.t.Helper()
	index := must.Get(os.Open(filepath.Join(d.repo, IndexName)))
	defer index.Close()
	equal(d.t, "index", must.Get(ReadIndex(index)), []string{"maps"})
	r := &repository{dir: d.repo}
	must.Do(r.withManifest("maps", r.readFiles))
	for _, key := range keys {
		trust := certs.NewTrust(d.authority)
		must.Get(trust.Add(key.Provider()))
		must.Get(trust.Add(r.previous))
		refused(d.t, trust.Check(must.Get(key.Sign([]certs.Certificate{{Name: "a", Version: 1}}))[0]), certs.ErrRetired.Error())
	}
}

func TestRevokeCoversEveryKeyIssued(t *testing.T) {
	d := newDesk(t, "a")
	d.publish(d.withLedger(Options{}))
	d.write("a", "second")
	d.publish(d.withLedger(Options{}))
	first := d.signer
	d.issue() // and stolen before it was ever used
	equal(t, "revocation", must.Get(d.revoke()), Revocation{KeySerial: 2})
	d.expectRevoked(first, d.signer)
	before := snapshot(d.repo)
	equal(t, "second revocation", must.Get(d.revoke()), Revocation{KeySerial: 2, Already: true})
	for _, d.signer = range []*certs.Signer{first, d.signer} {
		refused(t, d.try(d.withLedger(Options{})), "has been revoked")
	}
	equal(t, "repository", snapshot(d.repo), before)

	d.issue()
	d.publish(d.withLedger(Options{}))
	d.expect("a v2")
}

func TestRevokeNeedsNoSoundRepository(t *testing.T) {
	d := newDesk(t, "a")
	equal(t, "with none", must.Get(d.revoke()), Revocation{KeySerial: 1, Unlisted: true})
	d.expectRevoked(d.signer)

	d.issue()
	equal(t, "first", d.publish(Options{}).First, true)
	must.Do(os.Truncate(d.manifestPath(), 200))
	equal(t, "with a damaged one", must.Get(d.revoke()), Revocation{KeySerial: 2, SetAside: d.manifestPath() + ".damaged"})
	d.expectRevoked(d.signer)
	equal(t, "bytes set aside", must.Get(os.Stat(d.manifestPath()+".damaged")).Size(), 200)
}

func TestRevokeByAnOldCopyOfTheCA(t *testing.T) {
	d, backup := newDesk(t, "a"), t.TempDir()
	must.Do(os.CopyFS(backup, os.DirFS(d.ca)))
	d.issue()
	d.publish(Options{})
	d.ca = backup
	equal(t, "serial", must.Get(d.revoke()).KeySerial, 2)
	d.expectRevoked(d.signer)
	equal(t, "next serial", must.Get(Issue(d.ca, "maps", d.key+"2")).Provider().KeySerial, 3)
}

func TestRevokeRefuses(t *testing.T) {
	d := newDesk(t, "a")
	_, err := Revoke(t.Context(), d.ca, d.repo, "mpas", func() {})
	refused(t, err, "no key to provider mpas")
	if exists(d.repo) {
		t.Error("a repository was made for a mistyped name")
	}

	stranger := newDesk(t, "a")
	stranger.issue()
	stranger.repo = d.repo
	stranger.publish(Options{})
	before := snapshot(d.repo)
	_, err = d.revoke()
	refused(t, err, "which this CA did not issue", `"maps 2"`)
	equal(t, "repository", snapshot(d.repo), before)
}

func TestWhatARevokedKeyAddedIsNotSignedAgain(t *testing.T) {
	d := newDesk(t, "a", "b", "planted")
	d.publish(Options{})
	d.remove("planted")
	must.Get(d.revoke())
	d.issue()
	refused(t, d.try(Options{}), "planted", "--prune")
	d.publish(Options{Prune: true})
	d.expect("a v1", "b v1", "planted v2 withdrawn")
}
