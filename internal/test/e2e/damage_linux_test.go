package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

// corrupt changes a few bytes of a file, and keeps its size and its mtime.
func corrupt(t *testing.T, path string, offset int64) {
	t.Helper()
	info, err := os.Stat(path)
	must.NoError(t, err)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must.NoError(t, err)
	defer f.Close()
	_, err = f.WriteAt([]byte("bad"), offset)
	must.NoError(t, err)
	must.NoError(t, os.Chtimes(path, time.Time{}, info.ModTime()))
}

func TestDamageIsFoundAutomaticallyAndOnlyDamageIsFetchedAgain(t *testing.T) {
	t.Parallel()
	content := files{"map": generate("map", 5e6), "edited": generate("edited", 1000), "deleted": generate("deleted", 1000), "intact": nil}
	for name, off := range map[string]bool{"while running": false, "while off": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, air.Config{Devices: 2, Rate: rate})
			sender, receiver := w.device(0), w.device(1)
			w.publish(w.maps, content)
			must.NoError(t, sender.Import(w.ctx, w.maps))
			w.start(sender)
			if !off {
				w.start(receiver)
			}
			must.NoError(t, receiver.Import(w.ctx, w.maps))
			corrupt(t, filepath.Join(receiver.FilesDir(), "maps/map"), 4e6)
			corrupt(t, filepath.Join(receiver.FilesDir(), "maps/edited"), 0)
			corrupt(t, filepath.Join(receiver.StoreDir(), "catalogues/maps"), 3)
			must.NoError(t, os.Remove(filepath.Join(receiver.FilesDir(), "maps/deleted")))
			if off {
				w.start(receiver)
			}
			w.await(receiver, "the damage to show", func(s status.Status) bool {
				return warns("files_damaged")(s) && s.Files.Wanted == 2 && s.Files.Partial == 1 && s.Files.MissingBytes == certs.BlockSize
			})
			w.await(receiver, "the altered files to leave", func(status.Status) bool {
				names, _ := os.ReadDir(filepath.Join(receiver.FilesDir(), "maps"))
				return len(names) == 1
			})

			must.NoError(t, w.air.AllInRange())
			w.awaitFiles(receiver, content.sums("maps"))
			if s := w.await(receiver, "good health", healthy); s.Bytes.Received > certs.BlockSize+2100 {
				t.Errorf("%d bytes came again", s.Bytes.Received)
			}
			w.stop(sender, receiver)
			if !w.storeContains(receiver, append([]byte("bad"), content["edited"][3:]...)) {
				t.Error("the edit is lost")
			}
		})
	}
}

func TestDamagedTreeAndPatchSpreadNothing(t *testing.T) {
	t.Parallel()
	for name, alone := range map[string]bool{"found by the scrub": true, "with a peer waiting": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, air.Config{Devices: 2, Rate: rate})
			sender, receiver := w.device(0), w.device(1)
			older := generate("map", 400_000)
			newer := files{"map": bytes.Replace(older, marker("map"), marker("new"), 20)}
			w.updateFirst(files{"map": older}, newer, sender, receiver)
			for _, folder := range []string{"trees", "incoming"} {
				paths, err := filepath.Glob(filepath.Join(sender.StoreDir(), folder, "*"))
				if err != nil || len(paths) == 0 {
					t.Fatalf("nothing in %s: %v", folder, err)
				}
				for _, path := range paths {
					corrupt(t, path, 10)
				}
			}
			w.start(receiver, sender)
			if alone {
				w.await(sender, "its scrub", func(status.Status) bool {
					return strings.Contains(sender.Log(), "has been rebuilt") && strings.Contains(sender.Log(), "stored part of files/maps/map")
				})
			}
			must.NoError(t, w.air.AllInRange())
			w.awaitFiles(receiver, newer.sums("maps"))
			w.awaitFiles(sender, newer.sums("maps"))
			if got := w.status(receiver).Counters; got.Refused["altered_block"]+got.Dropped["undecodable"] > 0 {
				t.Errorf("damage was shared: %+v", got)
			}
			w.stop(sender, receiver)
		})
	}
}
