package filestore

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"broadside/internal/test/must"
)

func TestResumeAfterClose(t *testing.T) {
	for _, size := range []int{20 * block, large} {
		d, old, v := newDevice(t), file("a", 1, "old"), file("a", 2, randomContent(1, size))
		d.install(old)
		must.NoError(t, v.write(d.receivePartly(v, 5), v.Blocks()-2, v.Blocks()))
		d = d.reopen()
		d.wantFiles(old)
		d.wantBlocks(v, 7)
		d.install(v)
		d.wantFiles(v)
	}
}

func TestOpenRecoversOnlyVerifiedBlocks(t *testing.T) {
	d, v := newDevice(t), file("a", 1, randomContent(1, large))
	in := d.receivePartly(v, 10)
	d.commit()
	must.NoError(t, v.write(in, v.Nodes()+10, v.Nodes()+20))
	must.NoError(t, v.write(in, v.Nodes()+30, v.Nodes()+40))
	must.NoError(t, overwrite(d.path(incomingPath(in.partial.storageID)), 35*block, []byte("torn")))
	d = d.crash()
	d.wantBlocks(v, 29)
	d.install(v)
	d.wantFiles(v)
}

func TestIncomingFileThatTheIndexNeverKnewIsRemoved(t *testing.T) {
	d := newDevice(t)
	d.receivePartly(file("a", 1, randomContent(1, large)), 10)
	d.wantIncomingAndTrees(1, 1)
	d.crash().wantIncomingAndTrees(0, 0)
}

func TestIncomingFileThatWasCutShortIsNotTrusted(t *testing.T) {
	d, v := newDevice(t), file("a", 1, randomContent(1, large))
	incoming := d.path(incomingPath(d.receivePartly(v, 10).partial.storageID))
	must.NoError(t, d.Close())
	must.NoError(t, os.Truncate(incoming, 10*block-1))
	d = openDevice(t, d.dir)
	d.install(v)
	d.wantFiles(v)
	d.wantIncomingAndTrees(0, 1)
}

func TestVanishedIncomingFileStopsNothingElse(t *testing.T) {
	for _, noticedBy := range []string{"Write", "Commit"} {
		t.Run(noticedBy, func(t *testing.T) {
			d, v, other := newDevice(t), file("a", 1, randomContent(1, large)), file("b", 1, "b")
			in := d.receivePartly(v, 10)
			d.commit()
			if noticedBy == "Commit" { // after a write, the incoming file stays open until the commit
				must.NoError(t, v.write(in, v.Nodes()+10, v.Nodes()+11))
			}
			must.NoError(t, os.Remove(d.path(incomingPath(in.partial.storageID))))
			d.receive(other)
			if noticedBy == "Write" {
				wantError(t, v.write(in, v.Nodes()+11, v.Nodes()+12), fs.ErrNotExist)
			} else {
				_, err := d.Commit()
				wantError(t, err, fs.ErrNotExist)
			}
			in.Close()
			d.install(other, v)
			d.wantFiles(other, v)
			d.wantIncomingAndTrees(0, 1)
		})
	}
}

func TestMostAdvancedPartialSurvivesNewerVersions(t *testing.T) {
	d, advanced := newDevice(t), file("a", 1, randomContent(1, large))
	d.receivePartly(advanced, 100).Close()
	for n := uint32(2); n < 6; n++ {
		d.receivePartly(file("a", n, randomContent(byte(n), large)), 1).Close()
	}
	d = d.reopen()
	d.wantIncomingAndTrees(2, 2)
	d.wantBlocks(advanced, 100)
	d.install(file("a", 6, "newest"))
	d.commit()
	d.wantIncomingAndTrees(0, 0)
}

// The test runs the steps of one commit itself, and simulates a crash after each.
func TestCrashBetweenTheStepsOfACommit(t *testing.T) {
	d := newDevice(t)
	before := []version{file("a", 1, randomContent(1, large)), file("gone", 1, "gone"), file("x", 1, "a file")}
	after := []version{file("a", 2, randomContent(2, large)), file("empty", 1, ""), file("x/y", 2, "in a folder")}
	d.install(before...)
	d.receivePartly(after[0], 10)
	d.commit()
	for _, v := range append(after, withdrawal("gone", 2)) {
		d.receive(v)
	}
	c := d.plan()
	wantAfter := func(d *device) {
		t.Helper()
		d = d.reopen()
		d.wantFiles(after...)
		d.wantIncomingAndTrees(0, 1)
		must.NoError(t, d.Rebuilt())
	}

	t.Log("data synced")
	must.NoError(t, d.disk.syncIncomingFiles(c.steps))
	early := d.crash()
	early.wantFiles(before...)
	early.wantBlocks(after[0], uint(large/block))

	t.Log("journal torn, and then written")
	oldIndex, oldSize := must.Get(os.ReadFile(d.path(indexFile))), d.disk.journalSize()
	must.NoError(t, d.index.commit(c.writes))
	for _, size := range []int64{oldSize + 3, d.disk.journalSize() - 1, d.disk.journalSize()} {
		dir := d.snapshot()
		must.NoError(t, os.WriteFile(filepath.Join(dir, indexFile), oldIndex, fileMode))
		must.NoError(t, os.Truncate(filepath.Join(dir, journalFile), size))
		if size < d.disk.journalSize() {
			openDevice(t, dir).wantFiles(before...)
		} else {
			wantAfter(openDevice(t, dir))
		}
	}

	t.Log("index written, and then each move")
	wantAfter(d.crash())
	for i := range c.steps {
		must.NoError(t, d.disk.moveIntoPlace(c.steps[i:i+1]))
		wantAfter(d.crash())
	}
}
