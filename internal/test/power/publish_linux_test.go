package power

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/testbed"
)

// A step is one command of a publisher who keeps the CA, the key and the repository
// on one disk.
type step struct {
	name    string
	command string // with DISK for that disk
	serial  uint32 // of the key afterwards
	sums    sums   // of the repository afterwards; nil if it gives nothing
}

func publisherSteps(t *testing.T) []step {
	const publish = "publish --key DISK/maps.key --repo DISK/repo --prune "
	const issue = "ca issue --dir DISK/ca --out DISK/maps.key maps"
	first := files{"large.bin": noise("large", 400_000)}
	for i := range 40 { // more than are synced one by one
		first[tile(i)] = noise(tile(i), i*100)
	}
	second := maps.Clone(first)
	second["large.bin"], second[tile(1)] = append(noise("new", 9000), first["large.bin"]...), []byte("changed")
	delete(second, tile(2))
	third := maps.Clone(second)
	third["news"] = []byte("under the second key")
	return []step{
		{"ca init", "ca init --dir DISK/ca", 0, nil},
		{"ca issue", issue, 1, nil},
		{"a first publish", publish + first.write(t), 1, first.sums()},
		{"a second publish", publish + second.write(t), 1, second.sums()},
		{"trim", "trim --repo DISK/repo --grace 0", 1, second.sums()},
		{"a second ca issue", issue, 2, second.sums()},
		{"a publish with the new key", publish + third.write(t), 2, third.sums()},
		{"ca revoke", "ca revoke --dir DISK/ca --repo DISK/repo maps", 2, nil},
		{"a ca issue after that", issue, 3, nil},
		{"a publish after the revocation", publish + second.write(t), 3, second.sums()},
	}
}

// revoked reports whether the repository afterwards has just a revocation to give.
func (s step) revoked() bool { return s.serial > 1 && s.sums == nil }

// expectRevoked wants a device that has read the repository to refuse key 2.
func expectRevoked(t *testing.T, trust *certs.Trust) {
	t.Helper()
	if err := trust.CheckKey(&certs.Certificate{Provider: provider, KeySerial: 2}); !errors.Is(err, certs.ErrRetired) {
		t.Fatalf("of the revoked key, the device says: %v", err)
	}
}

func (s step) run(t *testing.T, program testbed.Program, disk string) {
	t.Helper()
	_, err := program.Run(t.Context(), strings.Fields(strings.ReplaceAll(s.command, "DISK", disk))...)
	must.NoError(t, err)
}

func TestPowerCutsOnAPublisher(t *testing.T) {
	t.Parallel()
	program, image := prepare(t)
	card, steps := insert(t, image), publisherSteps(t)
	ends := []int{0}
	for _, s := range steps {
		s.run(t, program, card.Dir)
		ends = append(ends, card.Log().Len())
	}
	log, trust := card.Log(), trustOf(card.Dir)
	for i, s := range steps {
		before := step{}
		if i > 0 {
			before = steps[i-1]
		}
		judge := func(t *testing.T, n int, before step) {
			disk := mount(t, log.Cut(n, seed))
			if got := trustOf(disk); got != trust && (got != "" || before.name != "") {
				t.Fatalf("ca.pub has %q, want %q", got, trust)
			}
			s.resume(t, program, disk, before)
		}
		cutEach(t, s.name, ends[i], ends[i+1], 5, func(t *testing.T, n int) { judge(t, n, before) })
		t.Run("after "+s.name, func(t *testing.T) { judge(t, ends[i+1], s) })
	}
}

func trustOf(disk string) string {
	line, _ := os.ReadFile(filepath.Join(disk, "ca", "ca.pub")) // missing until ca init has ended
	return strings.TrimSpace(string(line))
}

// resume wants the disk to be as before the step or as after it, and takes the step again.
func (s step) resume(t *testing.T, program testbed.Program, disk string, before step) {
	if s.serial == 0 {
		if trustOf(disk) == "" {
			s.run(t, program, disk)
		}
		s = step{command: "ca issue --dir DISK/ca --out DISK/maps.key maps"}
	}
	key, repository, dir := filepath.Join(disk, "maps.key"), filepath.Join(disk, "repo"), tempDir(t)
	if _, err := os.Stat(key); err == nil || before.serial > 0 {
		signer, err := repo.LoadSigner(key)
		must.NoError(t, err)
		if got := signer.Provider().KeySerial; got < before.serial {
			t.Fatalf("the key has gone back to serial %d", got)
		}
	}
	store, trust := openStore(t, dir, trustOf(disk))
	if err := importAll(t, store, repository); before.sums != nil || before.revoked() {
		must.NoError(t, err)
	}
	if got := visible(t, dir); !maps.Equal(got, before.sums) && !maps.Equal(got, s.sums) {
		t.Fatalf("the repository gives %d files, which are neither edition", len(got))
	} else if before.revoked() || s.revoked() && len(got) == 0 {
		expectRevoked(t, trust)
	}
	s.run(t, program, disk)
	if s.sums != nil {
		must.NoError(t, importAll(t, store, repository))
		expectVisible(t, dir, s.sums)
	} else if s.revoked() {
		must.NoError(t, importAll(t, store, repository))
		expectRevoked(t, trust)
	}
	must.NoError(t, fs.WalkDir(os.DirFS(disk), ".", func(name string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(name, ".tmp") || strings.Contains(name, "staging") && strings.HasPrefix(s.command, "publish") {
			t.Errorf("%s is left behind", name)
		}
		return err
	}))
}
