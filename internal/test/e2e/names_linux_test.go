package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

const composed, decomposed = "\u00e5.gpx", "a\u030a.gpx"

// TestAwkwardFilesCrossEveryStage takes each folder through publish, import and radio.
func TestAwkwardFilesCrossEveryStage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, Rate: air.Unshaped})
	sender, receiver := w.device(0), w.device(1)
	w.start(sender, receiver)
	must.NoError(t, w.air.AllInRange())
	carry := func(folder string, want files, flags ...string) {
		t.Helper()
		must.NoError(t, w.maps.Publish(w.ctx, folder, flags...))
		must.NoError(t, sender.Import(w.ctx, w.maps))
		w.await(receiver, "the number of files", func(s status.Status) bool { return s.Files.Complete == len(want) })
		w.awaitFiles(receiver, want.sums("maps"))
	}
	content := files{}
	for _, name := range []string{
		"FR:radars:all.zip", "maps /a.", strings.Repeat("я", 127), "Cams.ov2", "CON", "-rf", " ", `back\slash`, "100%*?[x].new", "..a/.b",
		strings.Repeat("d/", 31) + "deepest", strings.Repeat("x", 255) + "/" + strings.Repeat("y", 254) + "/z",
	} {
		content[name] = []byte(name)
	}
	for _, edge := range []int{1, certs.BlockSize, 138 * certs.BlockSize, wire.Window * certs.BlockSize} {
		for size := edge - 1; size <= edge+1; size++ {
			content[fmt.Sprint(size)] = generate(fmt.Sprint(size), size)
		}
	}
	content[composed] = []byte("from a Mac")
	folder := content.write(t)
	at := func(name string) string { return filepath.Join(folder, name) }
	must.NoError(t, os.Rename(at(composed), at(decomposed)))
	carry(folder, content)

	content[composed] = []byte("from Linux")
	must.NoError(t, os.WriteFile(at(composed), content[composed], 0o644))
	expectFailure(t, w.maps.Publish(w.ctx, folder), `a\\u030a\.gpx.*\\u00e5\.gpx.*two Unicode spellings`)
	must.NoError(t, os.Remove(at(decomposed)))
	must.NoError(t, os.Rename(at("Cams.ov2"), at("cams.ov2")))
	content["cams.ov2"] = content["Cams.ov2"]
	info, err := os.Stat(at("CON"))
	must.NoError(t, err)
	content["CON"] = []byte("con") // new content with the same size and mtime
	must.NoError(t, os.WriteFile(at("CON"), content["CON"], 0o644))
	must.NoError(t, os.Chtimes(at("CON"), time.Time{}, info.ModTime()))
	carry(folder, content)
	expectMatch(t, w.run(receiver, "files"), "^maps/"+composed+" +2 ")

	delete(content, "Cams.ov2")
	carry(folder, content, "--prune")

	// Without --prune, a file becomes a folder and a folder a file.
	maps.DeleteFunc(content, func(name string, _ []byte) bool { return name == "CON" || name == "maps /a." })
	content["CON/a"], content["maps "] = []byte("in a folder"), []byte("a file")
	carry(content.write(t), content)
	w.stop(sender, receiver)
}
