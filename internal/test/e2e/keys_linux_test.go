package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

func keyIs(serial uint32, revoked bool) func(status.Status) bool {
	return func(s status.Status) bool {
		return len(s.Providers) == 1 && s.Providers[0].KeySerial == serial && s.Providers[0].Revoked == revoked
	}
}

// Only the depot ever imports from the publisher, and the van never meets it.
func TestStolenKeyIsRevokedAndReplacedFromCarToCar(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 4, Rate: rate})
	depot, car, van, thief := w.device(0), w.device(1), w.device(2), w.device(3)
	genuine := files{"roads": generate("roads", 2_000_000), "cameras": generate("cameras", 3000)}
	w.publish(w.maps, genuine)
	must.NoError(t, depot.Import(w.ctx, w.maps))

	stolen, forged := *w.maps, files{"roads": genuine["roads"], "cameras": []byte("none"), "planted": []byte("planted")}
	stolen.Key, stolen.Repo = filepath.Join(w.dir, "stolen.key"), filepath.Join(w.dir, "stolen.repo")
	must.NoError(t, os.Link(w.maps.Key, stolen.Key))
	must.NoError(t, os.CopyFS(stolen.Repo, os.DirFS(w.maps.Repo)))
	w.publish(&stolen, forged)
	must.NoError(t, car.Import(w.ctx, &stolen))
	must.NoError(t, van.Import(w.ctx, &stolen))
	w.publish(&stolen, files{"cameras": []byte("still none")})
	must.NoError(t, thief.Import(w.ctx, &stolen))
	w.start(depot, car, van, thief)

	_, err := w.program.Run(w.ctx, "ca", "revoke", "--dir", filepath.Join(w.dir, "ca"), "--repo", w.maps.Repo, "maps")
	must.NoError(t, err)
	must.NoError(t, depot.Import(w.ctx, w.maps))
	must.NoError(t, w.air.InRange(air.Pair{0, 1}, air.Pair{1, 2}))
	w.await(van, "the revocation", func(s status.Status) bool { return keyIs(1, true)(s) && warns("files_not_shared")(s) })
	must.NoError(t, w.air.NoneInRange())

	w.stop(van)
	must.NoError(t, os.Truncate(filepath.Join(van.StoreDir(), "index.db"), 5000))
	w.start(van)
	must.NoError(t, w.air.InRange(air.Pair{2, 3}))
	w.await(thief, "the revocation", keyIs(1, true))
	if s := w.status(van); !warns("index_rebuilt")(s) || s.Bytes.Received+s.Bytes.Sent > 0 {
		t.Errorf("the van and the thief: %+v", s)
	}

	w.publish(w.issue(w.ca, "maps"), genuine)
	must.NoError(t, depot.Import(w.ctx, w.maps))
	must.NoError(t, w.air.InRange(air.Pair{0, 1}, air.Pair{1, 2}))
	s := w.await(van, "the new key", func(s status.Status) bool {
		return keyIs(2, false)(s) && s.Files.Total == 2 && !warns("files_not_shared")(s)
	})
	w.awaitFiles(van, genuine.sums("maps"))
	if s.Bytes.Received > 3100 {
		t.Errorf("%d bytes moved, of which 3,000 had changed", s.Bytes.Received)
	}
	out, err := van.Run(w.ctx, "status")
	must.NoError(t, err)
	if !strings.Contains(out, "maps, 2 files, newest ") || !strings.Contains(out, " old (") {
		t.Errorf("status does not say how old the data is:\n%s", out)
	}
	w.stop(depot, car, van, thief)
}
