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
	command string // DISK stands for that disk's path
	serial  uint32 // the key's serial after the step
	sums    sums   // what an import gives after the step; nil if it gives no files
}

func publisherSteps(t *testing.T) []step {
	const publish = "publish --key DISK/maps.key --repo DISK/repo --prune "
	const issue = "ca issue --dir DISK/ca --out DISK/maps.key maps"
	first := files{"large.bin": randomBytes("large", 400_000)}
	for i := range 40 { // so many that they are not synced one by one
		first[tile(i)] = randomBytes(tile(i), i*100)
	}
	second := maps.Clone(first)
	second["large.bin"], second[tile(1)] = append(randomBytes("new", 9000), first["large.bin"]...), []byte("changed")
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

// revoked reports whether the repository holds only a revocation after the step.
func (s step) revoked() bool { return s.serial > 1 && s.sums == nil }

// expectRevoked checks that a device which has read the repository refuses key 2.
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
		check := func(t *testing.T, n int, before step) {
			disk := mount(t, log.Cut(n, seed))
			if got := trustOf(disk); got != trust && (got != "" || before.name != "") {
				t.Fatalf("ca.pub has %q, want %q", got, trust)
			}
			s.resume(t, program, disk, before)
		}
		cutEach(t, s.name, ends[i], ends[i+1], 5, func(t *testing.T, n int) { check(t, n, before) })
		t.Run("after "+s.name, func(t *testing.T) { check(t, ends[i+1], s) })
	}
}

func trustOf(disk string) string {
	line, _ := os.ReadFile(filepath.Join(disk, "ca", "ca.pub")) // missing until ca init has ended
	return strings.TrimSpace(string(line))
}

// resume checks that the disk is as it was before the step or as it is after it, and then
// runs the step again.
func (s step) resume(t *testing.T, program testbed.Program, disk string, before step) {
	if s.serial == 0 {
		if trustOf(disk) == "" {
			s.run(t, program, disk)
		}
		s = step{command: "ca issue --dir DISK/ca --out DISK/maps.key maps"}
	}
	key, repository := filepath.Join(disk, "maps.key"), filepath.Join(disk, "repo")
	dir := tempDir(t)
	if _, err := os.Stat(key); err == nil || before.serial > 0 {
		signer, err := repo.LoadSigner(key)
		must.NoError(t, err)
		if got := signer.Provider().KeySerial; got < before.serial {
			t.Fatalf("the key has gone back to serial %d", got)
		}
	}
	store, trust := openStore(t, dir, trustOf(disk))
	importErr := importAll(t, store, repository)
	if before.sums != nil || before.revoked() {
		must.NoError(t, importErr)
	}
	if got := visibleFiles(t, dir); !maps.Equal(got, before.sums) && !maps.Equal(got, s.sums) {
		t.Fatalf("the repository gives %d files, which are neither those before the step nor those after", len(got))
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
