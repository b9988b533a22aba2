package importer

import (
	"context"
	"errors"
	"math"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/importer/web"
)

// fetchEncodingsThenBegin fetches and decodes the cheaper forms of a file, until one of them
// produces the file. Then it starts receiving the plain form in the store. readEncoding reports
// whether it read any cheaper form. A problem with an encoding or its base is not an error: the
// file is then fetched in its plain form.
func (j *job) fetchEncodingsThenBegin(ctx context.Context, w wantedFile) (_ *filestore.Incoming, readEncoding bool, _ error) {
	var tried []certs.Form
	for ctx.Err() == nil {
		in, chosen, err := fetch.BeginCheapest(committingStore{j.store, j}, w.cert, fetch.AllForms(&w.cert.Certificate), tried...)
		if chosen.Form == certs.Plain {
			return in, readEncoding, err
		}
		tried = append(tried, chosen.Form)
		switch {
		case err == nil:
			readEncoding = true
			err := j.fillEncoding(ctx, in, w)
			in.Close()
			if err != nil {
				return nil, readEncoding, err
			}
			j.decode(ctx, w.cert)
		case errors.Is(err, filestore.ErrHeld): // The encoding has arrived earlier.
			j.decode(ctx, w.cert)
		case !errors.Is(err, filestore.ErrNoRoom):
			return nil, readEncoding, err
		}
	}
	return nil, readEncoding, ctx.Err()
}

// A committingStore commits the job's complete files when the store has no room, and then tries
// again. The commit frees the space of the versions that those files replace.
type committingStore struct {
	*filestore.Store
	job *job
}

func (s committingStore) BeginForm(c *certs.Signed, form certs.Form) (*filestore.Incoming, error) {
	in, err := s.Store.BeginForm(c, form)
	if errors.Is(err, filestore.ErrNoRoom) && len(s.job.pending) > 0 {
		s.job.commit()
		return s.Store.BeginForm(c, form)
	}
	return in, err
}

// fillEncoding fetches the blob of an encoding. If only this blob is missing or damaged, it counts
// a bad encoding and returns nil. It returns only errors that also affect other files.
func (j *job) fillEncoding(ctx context.Context, in *filestore.Incoming, w wantedFile) error {
	id := in.Blob().ID()
	if j.badEncodings[id] {
		return nil
	}
	err := j.fill(ctx, in, w)
	if cause, isWeb := errors.AsType[*web.Error](err); err == nil || ctx.Err() != nil || isWeb && !cause.OneFile {
		return err
	}
	if done, _ := in.Result(); !done {
		j.report.BadEncodings++
		if len(j.badEncodings) < maxQueue {
			j.badEncodings[id] = true
		}
	}
	return nil
}

// decode makes the store decode encodings until it has reached c. The store may first decode others
// that came from the radio. Store.Forms shows whether decoding succeeded.
func (j *job) decode(ctx context.Context, c *certs.Signed) {
	for {
		result, err := j.store.Decode(ctx)
		if done := result.Certificate; done == nil || done.InstanceID() == c.InstanceID() ||
			err != nil && !errors.Is(err, filestore.ErrUndecodable) {
			return
		}
	}
}

// queueExtraEncodings notes an installed version whose encodings should also be fetched, so that
// the device can share them. The limit of maxQueue does no harm, because the store keeps fewer
// encodings than that.
func (j *job) queueExtraEncodings(p *providerState, c *certs.Signed) {
	if len(c.Encodings) > 0 && len(j.extraEncodings) < maxQueue {
		p.unfinished++
		j.extraEncodings = append(j.extraEncodings, c)
	}
}

// fetchExtraEncodings fetches the encodings that the device needs only for sharing. It runs after
// all the files have been fetched, because they matter more.
func (j *job) fetchExtraEncodings(ctx context.Context) {
	extras := j.extraEncodings
	j.extraEncodings = nil
	// Each request for room makes the store add up everything that it keeps. So once the store has
	// refused a size, nothing of that size or larger is requested.
	before := j.report.Bytes
	noRoomAt := uint64(math.MaxUint64)
	for _, c := range extras {
		// Go through the forms backwards, because the patches are the smallest and save the most.
		for form := c.Forms() - 1; form > certs.Plain && ctx.Err() == nil; form-- {
			size := c.BlobOf(form).Size
			if size >= noRoomAt {
				continue
			}
			err := j.fetchExtraEncoding(ctx, c, form)
			if errors.Is(err, filestore.ErrNoRoom) {
				noRoomAt = size
			} else if err != nil {
				j.stop(err)
			}
		}
		if ctx.Err() == nil {
			j.byProvider[c.Provider].unfinished--
		}
	}
	if j.report.Bytes > before {
		j.commit()
	}
}

func (j *job) fetchExtraEncoding(ctx context.Context, c *certs.Signed, form certs.Form) error {
	if f := j.store.File(c.FileID()); !f.Whole || f.Held.Blob() != c.Blob() {
		return nil
	}
	in, err := j.store.BeginForm(c, form)
	if errors.Is(err, filestore.ErrNoRoom) {
		return err
	} else if err != nil {
		return nil // the store already has it, or has a newer version
	}
	defer in.Close()
	defer j.session.lockFetch(ctx)()
	w := wantedFile{c, in.Blob().Size}
	j.jobSize += w.bytes
	defer func() { j.jobDone += w.bytes }()
	return j.fillEncoding(ctx, in, w)
}
