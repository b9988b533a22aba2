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

// scribble alters a few bytes, and keeps the size and the mtime.
func scribble(t *testing.T, path string, offset int64) {
	t.Helper()
	info, err := os.Stat(path)
	must.NoError(t, err)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must.NoError(t, err)
	defer f.Close()
	_, err = f.WriteAt([]byte("rot"), offset)
	must.NoError(t, err)
	must.NoError(t, os.Chtimes(path, time.Time{}, info.ModTime()))
}

func TestDamageIsFoundUnaskedAndOnlyThatComesAgain(t *testing.T) {
	t.Parallel()
	content := files{"map": generate("map", 5e6), "edited": generate("edited", 1000), "deleted": generate("deleted", 1000), "sound": nil}
	for name, off := range map[string]bool{"while running": false, "while off": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, air.Config{Devices: 2, Rate: rate})
			giver, taker := w.device(0), w.device(1)
			w.publish(w.maps, content)
			must.NoError(t, giver.Import(w.ctx, w.maps))
			w.start(giver)
			if !off {
				w.start(taker)
			}
			must.NoError(t, taker.Import(w.ctx, w.maps))
			scribble(t, filepath.Join(taker.FilesDir(), "maps/map"), 4e6)
			scribble(t, filepath.Join(taker.FilesDir(), "maps/edited"), 0)
			scribble(t, filepath.Join(taker.StoreDir(), "catalogues/maps"), 3)
			must.NoError(t, os.Remove(filepath.Join(taker.FilesDir(), "maps/deleted")))
			if off {
				w.start(taker)
			}
			w.await(taker, "the damage to show", func(s status.Status) bool {
				return warns("files_damaged")(s) && s.Files.Wanted == 2 && s.Files.Partial == 1 && s.Files.MissingBytes == certs.BlockSize
			})
			w.await(taker, "the altered files to leave", func(status.Status) bool {
				names, _ := os.ReadDir(filepath.Join(taker.FilesDir(), "maps"))
				return len(names) == 1
			})

			must.NoError(t, w.air.AllInRange())
			w.awaitFiles(taker, content.sums("maps"))
			if s := w.await(taker, "good health", healthy); s.Bytes.Received > certs.BlockSize+2100 {
				t.Errorf("%d bytes came again", s.Bytes.Received)
			}
			w.stop(giver, taker)
			if !w.stores(taker, append([]byte("rot"), content["edited"][3:]...)) {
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
			giver, taker := w.device(0), w.device(1)
			older := generate("map", 400_000)
			newer := files{"map": bytes.Replace(older, mark("map"), mark("new"), 20)}
			w.updateFirst(files{"map": older}, newer, giver, taker)
			for _, folder := range []string{"trees", "incoming"} {
				paths, err := filepath.Glob(filepath.Join(giver.StoreDir(), folder, "*"))
				if err != nil || len(paths) == 0 {
					t.Fatalf("nothing in %s: %v", folder, err)
				}
				for _, path := range paths {
					scribble(t, path, 10)
				}
			}
			w.start(taker, giver)
			if alone {
				w.await(giver, "its scrub", func(status.Status) bool {
					return strings.Contains(giver.Log(), "has been made again") && strings.Contains(giver.Log(), "stored part of files/maps/map")
				})
			}
			must.NoError(t, w.air.AllInRange())
			w.awaitFiles(taker, newer.sums("maps"))
			w.awaitFiles(giver, newer.sums("maps"))
			if got := w.status(taker).Counters; got.Refused["altered_block"]+got.Dropped["undecodable"] > 0 {
				t.Errorf("damage was passed on: %+v", got)
			}
			w.stop(giver, taker)
		})
	}
}
