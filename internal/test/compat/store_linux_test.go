package compat

import (
	"bytes"
	"encoding/json"
	"testing"

	"broadside/internal/test/must"
)

const blockSize = 2223

// A file is one entry in the output of `broadside files`.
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

func (w workspace) files(device string) map[string]file {
	w.t.Helper()
	return parseFiles(w.t, w.run("broadside files --json --config "+device+".toml"))
}

// expectPublished checks that a device has these files as they are in "source".
func (w workspace) expectPublished(device string, names ...string) {
	w.t.Helper()
	for _, name := range names {
		if !bytes.Equal(w.read(device+"/files/"+name), w.read("source/"+name)) {
			w.t.Errorf("%s/files/%s is not what was published", device, name)
		}
	}
}

func TestStoreOpensWhole(t *testing.T) {
	// The index and the journal are tested separately, because either would hide that the
	// other cannot be read.
	for name, lost := range map[string][]string{"as it is": nil, "from the index": {"store/journal"}, "from the journal": {"store/index.db"}} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, w workspace) {
				w.remove(lost...)
				frozen, now := parseFiles(t, w.frozen(filesOutput)), w.files("store")
				if frozen[withdrawn].State != "withdrawn" || frozen[revoked].State != "complete" || frozen[revoked].Shared || frozen[withTree].State != "complete" {
					t.Fatalf("the fixture lacks a case: %+v", frozen)
				}
				if len(now) != len(frozen) {
					t.Errorf("it lists %d files, and listed %d: %+v", len(now), len(frozen), now)
				}
				for path, was := range frozen {
					if was.State == "partial" && name == "from the journal" {
						continue // the journal does not record which blocks a partial file has
					}
					if now[path] != was {
						t.Errorf("%s is %+v, and was %+v", path, now[path], was)
					}
				}
				w.run("broadside verify --config store.toml")
				w.expectNoRollback()
				for path, was := range frozen {
					if was.State == "complete" {
						w.expectPublished("store", path)
					}
				}
			})
		})
	}
}

// expectNoRollback checks that an old repository cannot bring back what the store has removed.
func (w workspace) expectNoRollback() {
	w.t.Helper()
	w.run("broadside subscribe --config store.toml " + removed)
	w.try("broadside import --config store.toml " + oldRepo) // may fail, because the repository is out of date
	w.expectPublished("store", bigPart)                      // shows that the import ran
	if w.has("store/files/"+removed) || w.has("store/files/"+withdrawn) || w.files("store")[revoked].Shared {
		w.t.Error("an old repository brought back a removed or withdrawn file, or a revoked key")
	}
}

func TestPartialFilesResume(t *testing.T) {
	for _, name := range []string{bigPart, smallPart} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, w workspace) {
				held := parseFiles(t, w.frozen(filesOutput))[name].Incoming
				w.dropEncodings("repo", "tiles")
				zeroed := w.zeroHeldBlocks(name)
				if zeroed == 0 || zeroed != held.Received || zeroed == held.Size {
					t.Fatalf("the fixture has %d bytes on disk, and claims %+v", zeroed, held)
				}
				w.configure("blank", name)
				w.runFailing("broadside import --config blank.toml repo")

				w.run("broadside import --config store.toml repo")
				w.expectPublished("store", name)
			})
		})
	}
}

// zeroHeldBlocks overwrites with zeros, in the repository, the blocks that the store has of
// a file. It returns how many bytes that is.
func (w workspace) zeroHeldBlocks(name string) (zeroed int) {
	path := w.blobOf("repo", name)
	blob, content := w.read(path), w.read("source/"+name)
	data := blob[len(blob)-len(content):]
	for _, part := range w.tree("store/incoming") {
		for at := 0; at < min(len(part), len(data)); at += blockSize {
			if block := content[at:min(at+blockSize, len(data))]; bytes.HasPrefix(part[at:], block) {
				clear(data[at:][:len(block)])
				zeroed += len(block)
			}
		}
	}
	w.write(path, blob)
	return zeroed
}
