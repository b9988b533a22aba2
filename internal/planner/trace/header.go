package trace

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// A role is the purpose of a column. Its value is the name used in --columns.
type role string

const (
	vehicle   role = "vehicle"
	date      role = "date"
	clock     role = "time"
	latitude  role = "lat"
	longitude role = "lon"
	position  role = "position"
	easting   role = "x"
	northing  role = "y"
)

var roles = []role{vehicle, date, clock, latitude, longitude, position, easting, northing}

func parseColumns(s string) (map[role]string, error) {
	columns := map[role]string{}
	if s == "" {
		return columns, nil
	}
	for item := range strings.SplitSeq(s, ",") {
		key, name, _ := strings.Cut(item, "=")
		r := role(strings.ToLower(strings.TrimSpace(key)))
		name = strings.TrimSpace(name)
		if full := map[role]role{"latitude": latitude, "longitude": longitude}[r]; full != "" {
			r = full
		}
		if !slices.Contains(roles, r) || name == "" || columns[r] != "" {
			return nil, fmt.Errorf("--columns cannot take %s\nGive vehicle, date, time, lat, lon, position, x or y, once each, "+
				"with a column's name or number: --columns vehicle=Unit,time=3", quote(item))
		}
		columns[r] = name
	}
	return columns, nil
}

// knownHeadings lists the known column names for each role, in groups from the most to the least
// certain. They are spelled as in heading.keys.
//
//nolint:misspell // the words are of several languages
var knownHeadings = map[role][]string{
	vehicle: {
		"vehicle veh car truck van bus taxi cab fahrzeug kfz vehicule vehiculo veicolo veiculo voertuig pojazd fordon",
		"plate licenseplate licenceplate numberplate registration reg rego vrn vin kennzeichen immatriculation matricula targa placa kenteken",
		"unit asset device tracker imei object terminal gerat geraet objekt appareil dispositivo unidad",
		"track trackname name nom nombre nome naam",
		"id",
	},
	date: {"date day datum tag jour fecha dia data"},
	clock: {"time timestamp datetime dateandtime t ts utc epoch unix seconds secs sec timestep when recordedat zeit uhrzeit zeitstempel zeitpunkt " +
		"datumzeit datumuhrzeit heure temps horodatage dateheure dateetheure hora tiempo fechahora fechayhora ora orario dataora dataeora " +
		"datahora dataehora tijd tijdstip datumtijd czas tid"},
	latitude:  {"lat latitude breite breitengrad geobreite latitud latitudine breedte breedtegraad szerokosc"},
	longitude: {"lon lng long longitude lange laenge langengrad laengengrad geolange longitud longitudine lengte lengtegraad dlugosc"},
	position: {"latlon latlng latlong latitudelongitude lonlat lnglat longlat longitudelatitude coordinates coords koordinaten " +
		"coordonnees coordenadas coordinate wkt geometry geom", "position pos location gps standort posicion posizione ubicacion"},
	easting:  {"x easting rechtswert ostwert"},
	northing: {"y northing hochwert nordwert"},
}

// fillers are words that do not change the meaning of a heading.
var fillers = strings.Fields("id no nr num number name gps gnss pos position coord coordinate koordinate utm " +
	"deg degrees decimal dd wgs84 geo geographische de du del m km ft s ms min utc gmt local")

var (
	bracketed = regexp.MustCompile(`[(\[].*[)\]]`)
	camelCase = regexp.MustCompile(`(\p{Ll})(\p{Lu})`)
	timeWord  = regexp.MustCompile(`time|date|zeit|datum|heure|hora|fecha|tijd|at$`)
	zoneWord  = regexp.MustCompile(`(?:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?`)
)

// fold converts s to lower case and removes its accents.
func fold(s string) string {
	return strings.Map(func(c rune) rune {
		if unicode.Is(unicode.Mn, c) {
			return -1
		}
		return unicode.ToLower(c)
	}, norm.NFKD.String(s))
}

func words(s string) []string {
	return strings.FieldsFunc(fold(camelCase.ReplaceAllString(s, "$1 $2")), func(c rune) bool { return !unicode.IsLetter(c) && !unicode.IsDigit(c) })
}

// A heading is the name of a column.
type heading struct {
	text  string
	words []string
	keys  []string // the name without its unit, then also without fillers, then also without "id"
}

func newHeading(text string) heading {
	bare := words(bracketed.ReplaceAllString(text, " "))
	full := strings.Join(bare, "")
	short := strings.Join(slices.DeleteFunc(bare, func(w string) bool { return slices.Contains(fillers, w) }), "")
	return heading{text, words(text), []string{full, short, strings.TrimSuffix(short, "id")}}
}

// rank says how certain it is that the heading names the role r. 0 is the most certain, and -1
// means that it does not.
func (h heading) rank(r role) int {
	return slices.IndexFunc(knownHeadings[r], func(names string) bool {
		for name := range strings.FieldsSeq(names) {
			if slices.Contains(h.keys, name) {
				return true
			}
		}
		return false
	})
}

func (h heading) is(name string) bool {
	key := strings.Join(words(name), "")
	return h.text == name || key != "" && key == strings.Join(h.words, "")
}

var (
	metresPer  = map[string]float64{"m": 1, "metres": 1, "meters": 1, "easting": 1, "northing": 1, "km": 1000, "ft": 0.3048, "feet": 0.3048}
	secondsPer = map[string]float64{"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e-3, "millis": 1e-3, "milliseconds": 1e-3,
		"min": 60, "minutes": 60, "h": 3600, "hours": 3600}
)

// unit returns the size of the last unit that the heading names, or 0 if it names none.
func (h heading) unit(sizes map[string]float64) float64 {
	for _, word := range slices.Backward(h.words) {
		if size := sizes[word]; size != 0 {
			return size
		}
	}
	return 0
}
