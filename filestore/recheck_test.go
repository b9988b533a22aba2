package filestore

import (
	"testing"

	"broadside/internal/test/must"
)

// shortTrips restarts the device after each few shares of the recheck, until that ends.
func (d *device) shortTrips(limit int) *device {
	d.t.Helper()
	for range limit {
		more := true
		for range recheckSaved/recheckBlocks + 1 {
			var err error
			_, more, err = d.CommitBriefly()
			must.NoError(d.t, err)
		}
		if !more {
			return d
		}
		must.NoError(d.t, d.release())
		d = openDevice(d.t, d.dir)
	}
	d.t.Fatalf("the recheck has not ended in %d trips", limit)
	return nil
}

func TestRecheckAddsUpOverShortTripsAndHoldsUpNothing(t *testing.T) {
	v, small := file("a", 1, noise(1, (recheckSaved+3*recheckBlocks)*block)), file("b", 1, "b")
	for _, rot := range []bool{false, true} {
		d := newDevice(t)
		part := d.path(partPath(d.receivePart(v, v.Blocks()-v.Nodes()-1).partial.body))
		d = d.reopen()
		if rot {
			must.NoError(t, overwrite(part, 5000, []byte("rot")))
		}
		must.NoError(t, v.write(d.begin(v), v.Blocks()-1, v.Blocks()))
		d.receive(small)
		if outcomes, more, err := d.CommitBriefly(); len(outcomes) != 1 || !more || err != nil {
			t.Fatalf("beside the recheck: %v, more %v, %v", outcomes, more, err)
		}
		d = d.reopen().shortTrips(2)
		if rot {
			d.wantFiles(small)
			d.wantBlocks(v, uint(v.Blocks()-v.Nodes()-1))
			d.install(v)
		}
		wantError(t, d.entries[v.FileID()].admits(&v.Certificate), ErrHeld)
		must.NoError(t, d.verify(t.Context(), &v.Certificate))
	}
}
