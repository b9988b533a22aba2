package compat

import (
	"bytes"
	"path"
	"strings"
	"testing"
)

// blobs returns a provider's blobs by path.
func (s site) blobs(repo, provider string) map[string][]byte {
	dir, all := repo+"/p-"+provider, map[string][]byte{}
	for name, content := range s.tree(dir) {
		if strings.Contains(name, "/") {
			all[path.Join(dir, name)] = content
		}
	}
	return all
}

// blobOf returns the path of the blob that has a file as it is in "source".
func (s site) blobOf(repo, name string) string {
	s.t.Helper()
	provider, _, _ := strings.Cut(name, "/")
	for path, blob := range s.blobs(repo, provider) {
		if bytes.HasSuffix(blob, s.read("source/"+name)) {
			return path
		}
	}
	s.t.Fatalf("%s has no blob of %s", repo, name)
	return ""
}

// dropEncodings removes those of one block, which start as Zstandard data does.
func (s site) dropEncodings(repo, provider string) {
	for path, blob := range s.blobs(repo, provider) {
		if bytes.HasPrefix(blob, []byte("\x28\xb5\x2f\xfd")) {
			s.remove(path)
		}
	}
}

func TestRepositoryImports(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		s.configure("blank", "*")
		s.dropEncodings("repo", "tiles")
		s.run("broadside import --config blank.toml repo")
		for name := range s.tree("source") {
			if name != revoked {
				s.expectPublished("blank", name)
			}
		}
		if s.has("blank/files/"+revoked) || s.has("blank/files/"+withdrawn) {
			t.Error("a file came that is withdrawn, or whose key is revoked")
		}
	})
}

func TestEncodingsDecode(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		s.remove(s.blobOf("repo", patched))
		s.configure("blank", "maps")
		s.run("broadside import --config blank.toml repo")
		s.expectPublished("blank", patched)

		const largestPatch = 200
		for path, blob := range s.blobs("repo", "maps") {
			if len(blob) > largestPatch {
				s.remove(path)
			}
		}
		s.configure("behind", "maps")
		s.run("broadside import --config behind.toml " + oldRepo)
		s.read("behind/files/" + withdrawn)
		s.run("broadside import --config behind.toml repo")
		s.expectPublished("behind", patched)
		if s.has("behind/files/" + withdrawn) {
			t.Error("the withdrawn file has stayed")
		}
	})
}

func TestPublishingGoesOn(t *testing.T) {
	// Either of the repository and the ledger would hide that the other cannot be read.
	for _, lost := range []string{mapsKey + ".ledger", "repo"} {
		t.Run("without "+lost, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, s site) {
				s.remove(lost)
				s.write("source/"+patched, append(s.read("source/"+patched), "road 1,20 km/h\r\n"...))
				s.run("broadside publish --key " + mapsKey + " --repo repo source/maps")
				s.run("broadside import --config store.toml repo")
				s.expectPublished("store", patched)
				now := s.files("store")
				for name, was := range parseFiles(t, s.frozen(filesOutput)) {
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

func TestCAGoesOn(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		s.refuse("broadside publish --key " + retiredKey + " --repo repo source/maps")
		s.run("broadside ca issue --dir " + caDir + " --out next.key maps")
		s.run("broadside publish --key next.key --repo repo source/maps") // refused unless its serial is the highest
		s.refuse("broadside publish --key " + mapsKey + " --repo repo source/maps")
		s.run("broadside ca revoke --dir " + caDir + " --repo repo fuel")
		s.run("broadside import --config store.toml repo")
		if now := s.files("store"); !now[patched].Shared || now["fuel/prices.txt"].Shared {
			t.Errorf("the store has not taken the new key, or the revocation: %+v", now)
		}
	})
}

func TestHistoryIsRead(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		var earlier string // only the history says whose blob this is
		for path, blob := range s.blobs("repo", "fuel") {
			if string(blob) == "1.45\n" {
				earlier = path
			}
		}
		s.run("broadside trim --repo repo --grace 0 --keep 1")
		if earlier == "" || !s.has(earlier) {
			t.Fatal("the earlier version was not kept")
		}
		s.run("broadside trim --repo repo --grace 0")
		if s.has(earlier) {
			t.Error("the earlier version was not dropped")
		}
	})
}
