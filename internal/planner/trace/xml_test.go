package trace

import (
	"fmt"
	"strings"
	"testing"
)

func fcd(first, second string) string {
	return `<?xml version="1.0"?>
<!-- a <configuration> isn't <vehicle id="no"/> -->
<fcd-export>
<timestep time="86399.00"><vehicle id="v" ` + first + `/><person id="p" x="1" y="1"/></timestep>
<timestep time="1:00:00:09"><vehicle ` + second + ` id="v"/></timestep>
</fcd-export>`
}

var (
	fcdMetres  = fcd(`x="500" y="0"`, `type='a>"b' y = '0' x='600'`)
	fcdDegrees = fcd(`x="13" y="52"`, `x="13.001" y="52"`)
)

var sumoExamples = []example{
	{name: "metres", files: files(fcdMetres), want: "undated; v 0s/0m 10s/100m", note: "containers left out: 1"},
	{name: "gzip", files: files(gzipped(fcdMetres)), want: "undated; v 0s/0m 10s/100m"},
	{name: "entity", files: files(strings.ReplaceAll(fcdMetres, `"v"`, `"a&amp;b"`)), want: "undated; a&b 0s/0m 10s/100m"},
	{name: "degrees", files: files(fcd(`x="13" y="52"`, `x="13.001" y="52" speed="7"`)), want: "undated; v 0s/0m 10s/70m", note: "longitude"},
	{name: "small network", files: files(fcd(`x="13" y="52"`, `x="83" y="52" speed="7"`)), want: "undated; v 0s/0m 10s/70m"},
	{name: "no speeds", files: files(fcdDegrees), wantError: "--columns lon=x,lat=y"},
	{name: "told degrees", options: Options{Columns: "lon=x,lat=y"}, files: files(fcdDegrees), want: "undated; v 0s/0m 10s/70m"},
	{name: "cut", files: files(strings.TrimSuffix(fcdMetres, "</fcd-export>")), wantError: "a, line 6: the file is cut short"},
	{name: "cut gzip", files: files(gzipped(fcdMetres)[:150]), wantError: "cut short"},
	{name: "no y", files: files(fcd(`x="1"`, ``)), wantError: "line 4: a vehicle lacks"},
	{name: "not a number", files: files(fcd(`x="nan" y="1"`, ``)), wantError: "not a position"},
	{name: "no vehicles", files: files(`<fcd-export/>`), wantError: "no usable fix"},
	{name: "network", files: files(`<net version="1"/>`), wantError: "--fcd-output"},
	{name: "with dated file", files: files(fcdMetres, "t,x,y\n2026-03-14 08:00,500,1\n"), wantError: "has no date"},
}

func TestSUMO(t *testing.T) { checkExamples(t, sumoExamples) }
func FuzzSUMO(f *testing.F) { fuzzExamples(f, sumoExamples) }

func BenchmarkSUMO(b *testing.B) {
	var s strings.Builder
	s.WriteString("<fcd-export>\n")
	for step := range 100 {
		fmt.Fprintf(&s, "<timestep time=\"%d.00\">\n", step)
		for v := range 5000 {
			fmt.Fprintf(&s, `        <vehicle id="%d" x="%d.25" y="%d.50" angle="90.00" type="DEFAULT_VEHTYPE" speed="10.00" pos="5.10" lane="A0B0_0" slope="0.00"/>`+"\n", v, 10*step, v)
		}
		s.WriteString("</timestep>\n")
	}
	s.WriteString("</fcd-export>\n")
	b.SetBytes(int64(s.Len()))
	for b.Loop() {
		if _, err := readTexts(Options{}, s.String()); err != nil {
			b.Fatal(err)
		}
	}
}

func gpx(body string) string {
	return `<gpx xmlns="http://www.topografix.com/GPX/1/0"><name>not a vehicle</name>` + body + `</gpx>`
}

func trk(name string, minute int, lat string) string {
	return fmt.Sprintf(`<trk><name>%s</name>
<trkseg><trkpt lat="%s" lon="13"><name>no</name><time>2026-03-14T08:%02d:00Z</time></trkpt></trkseg>
<trkseg><trkpt lat="%[2]s" lon="13.001"><time>2026-03-14T09:%02[3]d:10+01:00</time></trkpt><trkpt lat="1" lon="1"/></trkseg></trk>`, name, lat, minute)
}

const gpxStart = "2026-03-14 08:00:00; "

var gpxExamples = []example{
	{name: "two vehicles", files: files(gpx(trk("y", 0, "52") + trk("x", 1, "52"))), want: gpxStart + "x 60s/0m 70s/70m; y 0s/0m 10s/70m", note: "no time: 2 (first: a, line 3)"},
	{name: "two journeys", files: files(gpx(trk("x", 1, "52")), gpx(trk("x", 0, "52"))), want: gpxStart + "x 0s/0m 10s/70m 60s/0m 70s/70m"},
	{name: "same name", files: files(gpx(trk("x", 0, "52")), gpx(trk("x", 0, "52.0003"))), want: gpxStart + "x 0s/0m 10s/70m; x (b) 0s/0m 10s/70m", note: "another track of the same name"},
	{name: "nameless", files: files(gpx(trk("", 0, "52") + trk("", 0, "52.1"))), want: gpxStart + "a 0s/0m 10s/70m; a 2 0s/0m 10s/70m"},
	{name: "same file twice", files: files(gpx(trk("x", 0, "52")), gpx(trk("x", 0, "52"))), want: gpxStart + "x 0s/0m 10s/70m", note: "repeated fixes left out: 2"},
	{name: "declared encoding", files: files(`<?xml version="1.0" encoding="windows-1251"?>` + gpx(trk("\xdf", 0, "52"))), want: gpxStart + "Я 0s/0m 10s/70m"},
	{name: "route only", files: files(gpx(`<rte><rtept lat="1" lon="1"/></rte>`)), wantError: "planned routes"},
	{name: "off the Earth", files: files(gpx(trk("x", 0, "95"))), wantError: "a, line 2"},
	{name: "cut", files: files(gpx(trk("x", 0, "52"))[:200]), wantError: "cut short"},
	{name: "with metres", files: files(gpx(trk("x", 0, "52")), "t,x,y\n2026-03-14T08:00Z,500,1\n"), wantError: "degrees, but those of b are metres"},
}

func TestGPX(t *testing.T) { checkExamples(t, gpxExamples) }
func FuzzGPX(f *testing.F) { fuzzExamples(f, gpxExamples) }
