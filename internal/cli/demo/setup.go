package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/text"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/content/repo"
)

// A providerFolder is one provider's folder.
type providerFolder struct {
	provider, dir string
	signer        *certs.Signer
	published     []repo.Change
}

// A payload describes the files that the demo has published, and that car B must receive.
type payload struct {
	folders []providerFolder
	skipped []repo.Skip
	files   int
	bytes   uint64 // the total size of the files
	sent    uint64 // the total size as sent, with compression where it helps
	// catalogues is the total size of the providers' catalogues. They are sent before the
	// files, and a node counts them among its received bytes.
	catalogues uint64
}

// prepare does everything that comes before the first contact: it makes a CA, publishes the
// files, and starts the cars.
func (d *demo) prepare(ctx context.Context, folder string) (err error) {
	what := "made-up map tiles, speed cameras and fuel prices"
	if folder != "" {
		what = text.Safe(folder)
		d.payload.folders = []providerFolder{{provider: "demo", dir: folder}}
	} else if d.payload.folders, err = makeSamples(ctx, d.path("samples")); err != nil {
		return err
	}
	if d.authority, err = repo.InitCA(d.path("ca")); err != nil {
		return err
	}
	for i := range d.payload.folders {
		if err := d.publish(ctx, &d.payload.folders[i]); err != nil {
			return err
		}
	}
	d.screen.PrintLine("1. Made a CA, and published %s.", what)
	if err := d.startCars(ctx); err != nil {
		return err
	}
	d.screen.PrintLine("2. Cars A and C have imported %s (%s). Car B knows only the CA's key.",
		text.Count(d.payload.files, "file"), text.Bytes(d.payload.bytes))
	d.change = d.chooseChange()
	return d.deleteRepositoryBlobs()
}

func (d *demo) path(parts ...string) string { return filepath.Join(d.dir, filepath.Join(parts...)) }

func (d *demo) publish(ctx context.Context, src *providerFolder) error {
	signer, err := repo.Issue(d.path("ca"), src.provider, d.path(src.provider+".key"))
	if err != nil {
		return err
	}
	report, err := repo.Publish(ctx, d.path("repo"), src.dir, signer, repo.Options{Progress: func(p repo.Progress) {
		d.showTask("Publishing", p.Bytes, p.TotalBytes)
	}})
	if err != nil {
		return fmt.Errorf("%w\nPut that right, or try another folder", errorWithoutHint{err})
	}
	if len(report.Changes)+len(report.Skipped) == 0 {
		return fmt.Errorf("%s has no files\n%s", src.dir, hintFolder)
	} else if len(report.Changes) == 0 {
		return fmt.Errorf("%s has no files to publish, only %s\n%s", src.dir, describeSkipped(report.Skipped), hintFolder)
	}
	src.signer = signer
	src.published = report.Changes
	d.payload.skipped = append(d.payload.skipped, report.Skipped...)
	for _, file := range report.Changes {
		d.payload.files++
		d.payload.bytes += file.Size
		d.payload.sent += cmp.Or(file.Compressed, file.Size)
	}
	return nil
}

// An errorWithoutHint shows only the first line of an error. The hint on the later lines names
// flags that the demo command does not have.
type errorWithoutHint struct{ error }

func (e errorWithoutHint) Unwrap() error { return e.error }

func (e errorWithoutHint) Error() string {
	cause, _, _ := strings.Cut(e.error.Error(), "\n")
	return cause
}

func describeSkipped(skipped []repo.Skip) string {
	s := fmt.Sprintf("%s (%s)", text.Safe(skipped[0].Name), skipped[0].Reason)
	if more := len(skipped) - 1; more > 0 {
		s += fmt.Sprintf(" and %d more", more)
	}
	return s
}

// startCars imports the files into the stores of A and C, and starts all three cars.
func (d *demo) startCars(ctx context.Context) error {
	all, err := pattern.Parse("*")
	if err != nil {
		return err
	}
	d.wanted = pattern.List{all}
	for _, car := range []car{d.a, d.c} {
		if err := d.importInto(ctx, car.name); err != nil {
			return err
		}
	}
	for _, car := range []car{d.a, d.b, d.c} {
		if err := car.Start(d.path(car.name), d.wanted, d.authority); err != nil {
			return err
		}
	}
	for _, src := range d.payload.folders {
		d.payload.catalogues += d.a.Store.File(certs.NewFileID(src.provider, "")).Held.Size
	}
	return nil
}

func (d *demo) importInto(ctx context.Context, car string) error {
	folder, err := importer.OpenFolder(d.path("repo"))
	if err != nil {
		return err
	}
	defer folder.Close()
	store, err := filestore.Open(d.path(car), certs.NewTrust(d.authority))
	if err != nil {
		return err
	}
	report, err := importer.Import(ctx, folder, store, d.wanted, func(p importer.Progress) {
		d.showTask("Importing into car "+car, p.JobDone, p.JobSize)
	})
	if err == nil && report.Err() != nil {
		err = fmt.Errorf("%w\n%s", report.Err(), hintSpace)
	}
	return errors.Join(err, store.Close())
}
