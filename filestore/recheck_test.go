package filestore

import (
	"testing"

	"broadside/internal/test/must"
)

// recheckWithRestarts hashes a few portions of a recheck and then restarts the device,
// until the recheck ends. It fails after limit runs.
func (d *device) recheckWithRestarts(limit int) *device {
	d.t.Helper()
	for range limit {
		more := true
		for range recheckSaveBlocks/recheckBlocks + 1 {
			var err error
			_, more, err = d.CommitBriefly()
			must.NoError(d.t, err)
		}
		if !more {
			return d
		}
		must.NoError(d.t, d.closeFiles())
		d = openDevice(d.t, d.dir)
	}
	d.t.Fatalf("the recheck has not ended in %d runs", limit)
	return nil
}

func TestRecheckResumesAfterRestartsAndDelaysNoOtherFile(t *testing.T) {
	v, small := file("a", 1, randomContent(1, (recheckSaveBlocks+3*recheckBlocks)*block)), file("b", 1, "b")
	for _, corrupt := range []bool{false, true} {
		d := newDevice(t)
		incoming := d.path(incomingPath(d.receivePartly(v, v.Blocks()-v.Nodes()-1).partial.storageID))
		d = d.reopen()
		if corrupt {
			must.NoError(t, overwrite(incoming, 5000, []byte("bad")))
		}
		must.NoError(t, v.write(d.begin(v), v.Blocks()-1, v.Blocks()))
		d.receive(small)
		if outcomes, more, err := d.CommitBriefly(); len(outcomes) != 1 || !more || err != nil {
			t.Fatalf("beside the recheck: %v, more %v, %v", outcomes, more, err)
		}
		d = d.reopen().recheckWithRestarts(2)
		if corrupt {
			d.wantFiles(small)
			d.wantBlocks(v, uint(v.Blocks()-v.Nodes()-1))
			d.install(v)
		}
		wantError(t, d.entries[v.FileID()].checkReplaceableBy(&v.Certificate), ErrHeld)
		must.NoError(t, d.verify(t.Context(), &v.Certificate))
	}
}
