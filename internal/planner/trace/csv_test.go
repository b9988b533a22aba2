package trace

import (
	"math"
	"strings"
	"testing"
	"time"
)

const (
	plainHeader = "vehicle,time,lat,lon\n"
	plainTable  = plainHeader + "v,2026-03-14 08:00:00,52,13\nv,2026-03-14 08:00:10,52,13.001\n"
	plainTrace  = "2026-03-14 08:00:00; v 0s/0m 10s/70m"
)

func timesTable(first, second string) string {
	return "vehicle;time;lat;lon\nv;" + first + ";52;13\nv;" + second + ";52;13,001\n"
}

var csvExamples = []example{
	{name: "plain", files: files(plainTable), want: plainTrace, note: "read as UTC"},
	{name: "UTF-16", files: files("\xff\xfe" + strings.Join(strings.Split(plainTable, ""), "\x00") + "\x00"), want: plainTrace},
	{name: "returns", files: files(strings.ReplaceAll(plainTable, "\n", "\r")), want: plainTrace},
	{name: "German spreadsheet", want: plainTrace, note: "Windows-1252", files: files("sep=;\r\nFahrtenbuch M\xe4rz;;\r\n\r\n" +
		"Kennzeichen;Datum;Uhrzeit;Standzeit;Breitengrad;L\xe4ngengrad\r\nv;14.03.2026;08:00:10;0:00;52,0;13,001\r\n" +
		"v;14.03.2026;08:00:00;0:05;52;13\r\nv;14.03.2026;08:00:00;0:05;52;13\r\nSumme;;;0:10;;\r\n")},
	{name: "one position column", want: plainTrace, files: files("Unit ID|GPS Time|Position\nv|3/14/2026 8:00 AM|52, 13\nv|3/14/2026 8:00:10 AM|POINT(13.001 52)\n")},
	{name: "zone in heading", files: files(strings.Replace(plainTable, "time", "Time (UTC+1)", 1)), want: "2026-03-14 07:00:00; v 0s/0m 10s/70m"},
	{name: "no header", options: Options{Columns: "vehicle=1,time=2,lat=3,lon=4"}, files: files(plainTable[len(plainHeader):]), want: plainTrace},
	{name: "no header, no flag", files: files(plainTable[len(plainHeader):]), wantError: "--columns vehicle=1"},
	{name: "unknown column", options: Options{Columns: "time=Wann"}, files: files(plainTable), wantError: `cannot find the column "Wann"`},
	{name: "bad fixes", files: files(plainTable + "v,2026-03-14 08:00:20,0,0\nv,2026-03-14 08:00:30,,\n"), want: plainTrace, note: "0,0 position: 2 (first: a, line 4)"},
	{name: "garbled", files: files(plainTable + "v,2026-03-14 08:00:20,5\x1b2,1\n"), wantError: `a, line 4: latitude "5\x1b2"`},
	{name: "bare decimal commas", files: files(plainHeader + "v,2026-03-14 08:00,52,1,13,2\n"), wantError: "6 cells"},
	{name: "open quotation", files: files(plainHeader + "\"v,1,52,13\nv,2,52,13\nv,3,52,13\n"), wantError: "not closed"},
	{name: "workbook", files: files("PK\x03\x04"), wantError: "as CSV"},

	{name: "either order", files: files(timesTable("03/04/2026 08:00", "03/04/2026 08:01")), wantError: "--dates dmy"},
	{name: "told order", options: Options{DateOrder: "mdy"}, files: files(timesTable("03/04/2026 08:00", "03/04/2026 08:01")), want: "2026-03-04 08:00:00; v 0s/0m 60s/70m"},
	{name: "year first", options: Options{DateOrder: "ymd"}, files: files(timesTable("26-Mar-14 08:00", "26-03-14 08:00:10")), want: plainTrace},
	{name: "later date tells", files: files(timesTable("12/04/2026 23:59", "13/04/2026 00:00")), want: "2026-04-12 23:59:00; v 0s/0m 60s/70m"},
	{name: "other file tells", files: files(plainHeader+"v,04/12/2026 23:59,52,13", plainHeader+"v,04/13/2026 00:00,52,13"), want: "2026-04-12 23:59:00; v 0s/0m 60s/0m", note: "month first"},
	{name: "both orders", files: files(timesTable("13/04/2026 08:00", "04/13/2026 08:01")), wantError: "which line 2 has"},
	{name: "no such day", files: files(timesTable("2026-02-30 08:00", "")), wantError: "no date 2026/02/30"},
	{name: "dates alone", files: files(timesTable("2026-03-14", "2026-03-15")), wantError: "no time of day"},
	{name: "Unix", files: files(timesTable("1773475200", "1773475210000")), want: plainTrace, note: "Unix"},
	{name: "Excel", files: files(timesTable("46095,33333333", "46095,33344907")), want: plainTrace, note: "spreadsheet"},
	{name: "Excel, two columns", files: files("car,date,time,lat,lon\nv,46095,0.33333333,52,13\nv,46095,0.33344907,52,13.001\n"), want: plainTrace},
	{name: "seconds as large", files: files(timesTable("46095", "46105")), want: "undated; v 0s/0m 10s/70m", note: "seconds"},
	{name: "seconds or Excel", files: files(plainHeader + "v,46095.5,52,13\n"), wantError: "--dates excel"},
	{name: "two times", files: files("car,GPS time,Server time,lat,lon\nv,1773475200,1773475203,52,13\n"), wantError: "--columns time=2 or --columns time=3"},
	{name: "told time", options: Options{Columns: "time=gps_time"}, files: files("car,GPS time,Server time,lat,lon\nv,1773475200,1773475203,52,13\n"), want: "2026-03-14 08:00:00; v 0s/0m"},
	{name: "some zones", files: files(timesTable("2026-03-14 08:00Z", "2026-03-14 08:01")), wantError: "--zone"},
	{name: "ambiguous zone", files: files(timesTable("2026-07-14 08:00 BST", "")), wantError: "several meanings"},
	{name: "told zone", options: Options{Zone: "Europe/London"}, files: files(timesTable("2026-07-14 08:00 BST", "2026-07-14 08:01")), want: "2026-07-14 07:00:00; v 0s/0m 60s/70m"},
	{name: "clocks go forward", options: Options{Zone: "Europe/Berlin"}, files: files(timesTable("2026-03-29 01:59", "2026-03-29 03:00")), want: "2026-03-29 00:59:00; v 0s/0m 60s/70m"},

	{name: "metres", files: files("id;t;x;y\nv;0;1.200,5;0\nv;1,5;1 230,5;0\n"), want: "undated; v 0s/0m 1.5s/30m"},
	{name: "units", files: files("id,time_ms,x (km),y (km)\nv,0,1,0\nv,1500,1.03,0\n"), want: "undated; v 0s/0m 1.5s/30m"},
	{name: "thousands or decimal", files: files("id;t;x;y\nv;0;1.200;0\n"), wantError: "could be decimal"},
	{name: "metres or degrees", files: files("id,t,x,y\nv,0,13.1,52.1\n"), wantError: "--columns lon=3,lat=4"},
	{name: "metres and degrees", files: files("id,t,x,y\nv,0,13.1,52.1\nv,9,13.101,52.1\nw,0,900,900\n"), wantError: "for some vehicles"},
	{name: "row numbers", files: files("id,t,x,y\n1,0,500,0\n2,1,500,0\n3,2,500,0\n4,3,500,0\n"), wantError: "differs in every row"},
	{name: "unknown vehicle column", files: files("who,t,x,y\nv,0,500,0\nw,1,9000,0\nv,2,500,0\n"), wantError: "--columns vehicle=NAME"},
	{name: "two places at once", files: files("id,t,x,y\nv,0,500,0\nv,0,900,0\nv,0,1300,0\n"), wantError: "two places"},
}

func TestCSV(t *testing.T) { checkExamples(t, csvExamples) }
func FuzzCSV(f *testing.F) { fuzzExamples(f, csvExamples) }

func TestTimeForms(t *testing.T) {
	want := time.Date(2026, 3, 14, 12, 5, 0, 0, time.UTC)
	for _, s := range []string{
		"2026-03-14T12:05:00.000Z", "2026-03-14T13:05:00+01:00", "2026-03-14 07:05:00-05", "2026/03/14 12:05", "2026-03-14 13:05:00 +0100 CET",
		"20260314T120500Z", "20260314120500", "14.03.26 12:05 Uhr", "14.3.2026 12.05.00", "3/14/2026 12:05:00\u202fPM", "3/14/2026 12:05 a.m. GMT-12",
		"14-Mar-26 12:05", "March 14th, 2026 at 12:05 pm", "14. März 2026 13:05 MEZ", "samedi 14 mars 2026 12h05", "14 de marzo de 2026 12:05",
		"Sat Mar 14 12:05:00 UTC 2026", "Sat Mar 14 2026 13:05:00 GMT+0100 (Central European Time)", "12:05 14/03/2026", "12:05 14 Mar 2026",
		"2026-03-14 17:35 +05:30", "1773489900000000", "2026年3月14日 12:05",
	} {
		if trace, err := readTexts(Options{}, timesTable(s, s)); err != nil {
			t.Errorf("%s: %v", s, err)
		} else if !trace.Start.Equal(want) {
			t.Errorf("%s was read as %v", s, trace.Start)
		}
	}
}

func TestPositionForms(t *testing.T) {
	for _, s := range []string{
		"-33.5,-70.25", "(-33.5, -70.25)", "-33,5 -70,25", "-33,5; -70,25", "33.5S 70.25W", "33.5 S, 70.25 W", "S 33.5 W 70.25", "70.25W 33.5S",
		`33°30'00"S 70°15'00"W`, "33° 30′ S 70° 15′ W", "S33°30.0' W070°15.0'", "POINT (-70.25 -33.5)",
	} {
		rawLat, rawLon := splitPosition(s, false)
		lat, okLat := parseAngle(rawLat, "NS")
		lon, okLon := parseAngle(rawLon, "EW")
		if !okLat || !okLon || math.Abs(lat+33.5)+math.Abs(lon+70.25) > 1e-9 {
			t.Errorf("%s was read as %v, %v", s, lat, lon)
		}
	}
	for _, s := range []string{"33.5 E", "-33.5 N", "N 33.5 S", "33°70'", "13 O", "inf"} {
		if n, ok := parseAngle(s, "NS"); ok {
			t.Errorf("%s was read as the latitude %v", s, n)
		}
	}
}

func TestZeroPaddingIsNoPartOfAValue(t *testing.T) {
	if got := cleanCells([]string{"Van 1 \x00\x00"}); got[0] != "Van 1" {
		t.Errorf("got %q", got)
	}
}
