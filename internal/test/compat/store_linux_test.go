package compat

import (
	"bytes"
	"encoding/json"
	"testing"

	"broadside/internal/test/must"
)

const blockSize = 2223

// A file is what `broadside files` says of one.
type file struct {
	Provider, Name, State, SHA256, Published string
	Version, Size, Priority                  int
	Shared, Subscribed                       bool
	Incoming                                 struct{ Version, Size, Received int }
}

func parseFiles(t *testing.T, output []byte) map[string]file {
	var list struct{ Files []file }
	must.NoError(t, json.Unmarshal(output, &list))
	files := map[string]file{}
	for _, f := range list.Files {
		files[f.Provider+"/"+f.Name] = f
	}
	return files
}

func (s site) files(device string) map[string]file {
	s.t.Helper()
	return parseFiles(s.t, s.run("broadside files --json --config "+device+".toml"))
}

// expectPublished checks that a device has these files as they are in "source".
func (s site) expectPublished(device string, names ...string) {
	s.t.Helper()
	for _, name := range names {
		if !bytes.Equal(s.read(device+"/files/"+name), s.read("source/"+name)) {
			s.t.Errorf("%s/files/%s is not what was published", device, name)
		}
	}
}

func TestStoreOpensWhole(t *testing.T) {
	// Either of the index and the journal would hide that the other cannot be read.
	for name, lost := range map[string][]string{"as it is": nil, "from the index": {"store/journal"}, "from the journal": {"store/index.db"}} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, s site) {
				s.remove(lost...)
				frozen, now := parseFiles(t, s.frozen(filesOutput)), s.files("store")
				if frozen[withdrawn].State != "withdrawn" || frozen[revoked].State != "complete" || frozen[revoked].Shared || frozen[withTree].State != "complete" {
					t.Fatalf("the fixture lacks a case: %+v", frozen)
				}
				if len(now) != len(frozen) {
					t.Errorf("it lists %d files, and listed %d: %+v", len(now), len(frozen), now)
				}
				for path, was := range frozen {
					if was.State == "partial" && name == "from the journal" {
						continue // it has no vectors
					}
					if now[path] != was {
						t.Errorf("%s is %+v, and was %+v", path, now[path], was)
					}
				}
				s.run("broadside verify --config store.toml")
				s.expectNoStepBack()
				for path, was := range frozen {
					if was.State == "complete" {
						s.expectPublished("store", path)
					}
				}
			})
		})
	}
}

// expectNoStepBack checks that the store remembers what it no longer has.
func (s site) expectNoStepBack() {
	s.t.Helper()
	s.run("broadside subscribe --config store.toml " + removed)
	s.try("broadside import --config store.toml " + oldRepo) // being out of date, it may fail
	s.expectPublished("store", bigPart)                      // so the import ran
	if s.has("store/files/"+removed) || s.has("store/files/"+withdrawn) || s.files("store")[revoked].Shared {
		s.t.Error("an old repository brought back a removed or withdrawn file, or a revoked key")
	}
}

func TestPartialFilesResume(t *testing.T) {
	for _, name := range []string{bigPart, smallPart} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, s site) {
				held := parseFiles(t, s.frozen(filesOutput))[name].Incoming
				s.dropEncodings("repo", "tiles")
				if spoilt := s.spoilHeldBlocks(name); spoilt == 0 || spoilt != held.Received || spoilt == held.Size {
					t.Fatalf("the fixture has %d bytes on disk, and claims %+v", spoilt, held)
				}
				s.configure("blank", name)
				s.refuse("broadside import --config blank.toml repo")

				s.run("broadside import --config store.toml repo")
				s.expectPublished("store", name)
			})
		})
	}
}

// spoilHeldBlocks zeroes in the repository what the store has of a file, and returns
// how many bytes that is.
func (s site) spoilHeldBlocks(name string) (spoilt int) {
	path := s.blobOf("repo", name)
	blob, content := s.read(path), s.read("source/"+name)
	data := blob[len(blob)-len(content):]
	for _, part := range s.tree("store/incoming") {
		for at := 0; at < min(len(part), len(data)); at += blockSize {
			if block := content[at:min(at+blockSize, len(data))]; bytes.HasPrefix(part[at:], block) {
				clear(data[at:][:len(block)])
				spoilt += len(block)
			}
		}
	}
	s.write(path, blob)
	return spoilt
}
