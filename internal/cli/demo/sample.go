package demo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// samples lists the made-up files. Together they are too large for one pass at town speeds.
var samples = []struct {
	provider, name string
	count          int64 // the number of bytes, cameras or fuel stations
	write          func(w io.Writer, random *rand.ChaCha8, count int64) error
}{
	{"cameras", "speed-cameras.gpx", 4200, writeCameras},
	{"fuel", "prices.csv", 8300, writePrices},
	{"maps", "tiles/city.pack", 3_400_000, writeTiles},
	{"maps", "tiles/coast.pack", 7_900_000, writeTiles},
	{"maps", "tiles/country.pack", 32_600_000, writeTiles},
}

// makeSamples writes made-up navigation files to a folder for each provider.
func makeSamples(ctx context.Context, dir string) (folders []providerFolder, err error) {
	random := rand.NewChaCha8([32]byte{})
	for _, s := range samples {
		src := providerFolder{provider: s.provider, dir: filepath.Join(dir, s.provider)}
		err := writeFile(filepath.Join(src.dir, s.name), func(w io.Writer) error { return s.write(w, random, s.count) })
		if err := errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(folders, func(other providerFolder) bool { return other.dir == src.dir }) {
			folders = append(folders, src)
		}
	}
	return folders, nil
}

func writeFile(path string, write func(io.Writer) error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriterSize(f, 1<<20)
	return errors.Join(write(w), w.Flush(), f.Close())
}

// writeTiles writes random bytes, which cannot be compressed, like real map tiles.
func writeTiles(w io.Writer, random *rand.ChaCha8, size int64) error {
	_, err := io.CopyN(w, random, size)
	return err
}

func writeCameras(w io.Writer, source *rand.ChaCha8, count int64) error {
	var b strings.Builder
	b.WriteString(`<gpx version="1.1" creator="broadside demo" xmlns="http://www.topografix.com/GPX/1/1">` + "\n")
	random := rand.New(source)
	for range count {
		fmt.Fprintf(&b, "  <wpt lat=\"%.5f\" lon=\"%.5f\"><name>Camera, %d km/h</name></wpt>\n",
			50+4*random.Float64(), -4+5*random.Float64(), 30+20*random.IntN(5))
	}
	_, err := io.WriteString(w, b.String()+"</gpx>\n")
	return err
}

func writePrices(w io.Writer, source *rand.ChaCha8, count int64) error {
	var b strings.Builder
	b.WriteString("station,lat,lon,petrol,diesel\n")
	random := rand.New(source)
	for station := range count {
		fmt.Fprintf(&b, "%d,%.5f,%.5f,%.3f,%.3f\n",
			station+1, 50+4*random.Float64(), -4+5*random.Float64(), 1.3+random.Float64()/5, 1.4+random.Float64()/5)
	}
	_, err := io.WriteString(w, b.String())
	return err
}
