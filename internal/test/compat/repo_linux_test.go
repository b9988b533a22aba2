package compat

import (
	"bytes"
	"path"
	"strings"
	"testing"
)

// blobs returns a provider's blobs by path.
func (w workspace) blobs(repo, provider string) map[string][]byte {
	dir, all := repo+"/p-"+provider, map[string][]byte{}
	for name, content := range w.tree(dir) {
		if strings.Contains(name, "/") {
			all[path.Join(dir, name)] = content
		}
	}
	return all
}

// blobOf returns the path of the blob that holds a file's content as it is in "source".
func (w workspace) blobOf(repo, name string) string {
	w.t.Helper()
	provider, _, _ := strings.Cut(name, "/")
	for path, blob := range w.blobs(repo, provider) {
		if bytes.HasSuffix(blob, w.read("source/"+name)) {
			return path
		}
	}
	w.t.Fatalf("%s has no blob of %s", repo, name)
	return ""
}

// dropEncodings removes a provider's compressed blobs of one block. It recognizes them by
// Zstandard's magic number at their start.
func (w workspace) dropEncodings(repo, provider string) {
	for path, blob := range w.blobs(repo, provider) {
		if bytes.HasPrefix(blob, []byte("\x28\xb5\x2f\xfd")) {
			w.remove(path)
		}
	}
}

func TestRepositoryImports(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		w.configure("blank", "*")
		w.dropEncodings("repo", "tiles")
		w.run("broadside import --config blank.toml repo")
		for name := range w.tree("source") {
			if name != revoked {
				w.expectPublished("blank", name)
			}
		}
		if w.has("blank/files/"+revoked) || w.has("blank/files/"+withdrawn) {
			t.Error("a file came that is withdrawn, or whose key is revoked")
		}
	})
}

func TestEncodingsDecode(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		w.remove(w.blobOf("repo", patched))
		w.configure("blank", "maps")
		w.run("broadside import --config blank.toml repo")
		w.expectPublished("blank", patched)

		const largestPatch = 200
		for path, blob := range w.blobs("repo", "maps") {
			if len(blob) > largestPatch {
				w.remove(path)
			}
		}
		w.configure("behind", "maps")
		w.run("broadside import --config behind.toml " + oldRepo)
		w.read("behind/files/" + withdrawn)
		w.run("broadside import --config behind.toml repo")
		w.expectPublished("behind", patched)
		if w.has("behind/files/" + withdrawn) {
			t.Error("the withdrawn file has stayed")
		}
	})
}

func TestPublishingContinuesFromARelease(t *testing.T) {
	// The repository and the ledger are tested separately, because either would hide that
	// the other cannot be read.
	for _, lost := range []string{mapsKey + ".ledger", "repo"} {
		t.Run("without "+lost, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, w workspace) {
				w.remove(lost)
				w.write("source/"+patched, append(w.read("source/"+patched), "road 1,20 km/h\r\n"...))
				w.run("broadside publish --key " + mapsKey + " --repo repo source/maps")
				w.run("broadside import --config store.toml repo")
				w.expectPublished("store", patched)
				now := w.files("store")
				for name, was := range parseFiles(t, w.frozen(filesOutput)) {
					if name == patched {
						was.Version++
					}
					if was.Provider == "maps" && now[name].Version != was.Version {
						t.Errorf("%s has version %d, want %d", name, now[name].Version, was.Version)
					}
				}
			})
		})
	}
}

func TestCAContinuesFromARelease(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		w.runFailing("broadside publish --key " + retiredKey + " --repo repo source/maps")
		w.run("broadside ca issue --dir " + caDir + " --out next.key maps")
		w.run("broadside publish --key next.key --repo repo source/maps") // refused unless its serial is the highest
		w.runFailing("broadside publish --key " + mapsKey + " --repo repo source/maps")
		w.run("broadside ca revoke --dir " + caDir + " --repo repo fuel")
		w.run("broadside import --config store.toml repo")
		if now := w.files("store"); !now[patched].Shared || now["fuel/prices.txt"].Shared {
			t.Errorf("the store has not taken the new key, or the revocation: %+v", now)
		}
	})
}

func TestHistoryIsRead(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		var earlier string // only the history says whose blob this is
		for path, blob := range w.blobs("repo", "fuel") {
			if string(blob) == "1.45\n" {
				earlier = path
			}
		}
		w.run("broadside trim --repo repo --grace 0 --keep 1")
		if earlier == "" || !w.has(earlier) {
			t.Fatal("the earlier version was not kept")
		}
		w.run("broadside trim --repo repo --grace 0")
		if w.has(earlier) {
			t.Error("the earlier version was not dropped")
		}
	})
}
