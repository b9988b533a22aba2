package config

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// radio is the start of a file up to the [radio] header. The next line is line 4.
const radio = required + "[radio]\n"

// A mistakeCase is a file with one mistake. The message must begin with start and contain
// advice.
type mistakeCase struct{ text, start, advice string }

var mistakeCases = slices.Concat(generalMistakes, radioMistakes, storeMistakes, sourceMistakes)

var generalMistakes = []mistakeCase{
	{"subscribe = []", ": trust is missing", "ca.pub"},
	{"trust = ['$CA']", ": subscribe is missing", `["*"]`},
	{"subscribe = []\ntrust = []", ":2: trust:", "at least one CA"},
	{"trust = '$CA'", ":1: trust = 'broadside-ca1:", "square brackets"},
	{"[[trust]]", ":1: trust:", "square brackets"},
	{"trust = [\n'$CA',\n# old\n'ca.pub',\n]", ":4: trust = 'ca.pub':", "the line in ca.pub"},
	{"subscribe = [\n'maps',\n'maps/../x']", ":3: subscribe = 'maps/../x':", `".."`},
	{"subscribe = [7]", ":1: subscribe = 7:", "in quotes"},
	{"subscribe = [['maps']]", ":1: subscribe:", "in quotes"},
	{"subscribe = ['fuel/caf\xe9']", ":1: subscribe = 'fuel/caf", "save the file as UTF-8"},

	{radio + "chanel = 1", ":4: unknown key radio.chanel", "did you mean channel?"},
	{radio + "SSID = 'x'", ":4: unknown key radio.SSID", "did you mean ssid?"},
	{radio + "mdoe = 'x'", ":4: unknown key radio.mdoe", "did you mean mode?"},
	{radio + "rate = 6", ":4: unknown key radio.rate", "did you mean broadcast_rate?"},
	{radio + "volume = 6", ":4: unknown key radio.volume", "allowed here: interface, mode, "},
	{radio + "dir = 'x'", ":4: unknown key radio.dir", "dir belongs under [store]"},
	{radio + "sokcet = 'x'", ":4: unknown key radio.sokcet", "socket, which belongs under [status]?"},
	{"[radio]\ntrust = ['$CA']", ":2: unknown key radio.trust", "before any [section]"},
	{"subscriptions = []", ":1: unknown key subscriptions", "did you mean subscribe?"},
	{required + "channel = 6", ":3: unknown key channel", "channel belongs under [radio]"},
	{required + "[raido]\nchannel = 6", ":3: unknown section [raido]", "did you mean [radio]?"},
	{required + "[ftp_server]", ":3: unknown section [ftp_server]", "allowed here: trust, subscribe, on_update, "},
	{required + `"radio.channel" = 6`, `:3: unknown key "radio.channel"`, "did you mean"},
	{required + "store = '/srv'", ":3: store = '/srv':", "write [store]"},

	{required + "store.dir = ''", ":3: store.dir = '':", "must be a path"},
	{required + "store.dir = '~/b'", ":3: store.dir = '~/b':", "not expanded"},
	{required + "store.dir = '/srv '", ":3: store.dir = '/srv ':", "space"},
	{required + `store.dir = "C:\temp"`, `:3: store.dir = "C:\temp":`, "single quotes"},
	{required + "status.socket = '" + strings.Repeat("s", 103) + "'", ":3: status.socket = 'sss", "shorter"},

	{radio + "mode = ibss", ":4: mode = ibss: not valid TOML", `key = "text"`},
	{radio + "mode = “ibss”", ":4: mode = “ibss”:", "curly quotes"},
	{radio + "\u00a0mode = 'ibss'", `:4: \u00a0mode`, "no-break space"},
	{radio + "broadcast_rate = 5,5", ":4: broadcast_rate = 5,5:", "5.5"},
	{"```toml\n" + required, ":1: ```toml:", "backticks"},
	{radio + "; note", ":4: ; note:", "starts with #"},
	{radio + "channel = 1\nchannel = 6", ":5: channel = 6:", "once"},
	{radio + "\x1b[2J", `:4: \x1b[2J:`, "not valid TOML"},
	{required + "\x00\x00\x00", `:3: \x00`, "damaged"},
	{required + `store.dir = "C:\data"`, `:3: store.dir = "C:\data":`, "single quotes"},
	{"subscribe = ['maps',\n\n", ":1: subscribe = ['maps',:", "not valid TOML"},
}

// loadErrors loads text, which must be invalid, and returns the lines of the error without the
// file's name.
func loadErrors(t *testing.T, text string) []string {
	t.Helper()
	path := save(t, withCA(t, text))
	_, err := Load(path)
	if err == nil {
		t.Fatalf("accepted %q", text)
	}
	lines := strings.Split(err.Error(), "\n")
	for i := range lines {
		var named bool
		lines[i], named = strings.CutPrefix(lines[i], path)
		if !named {
			t.Errorf("%q does not name the file", lines[i])
		}
	}
	return lines
}

func TestMistakes(t *testing.T) {
	for _, c := range mistakeCases {
		got := loadErrors(t, c.text)
		if len(got) != 1 || !strings.HasPrefix(got[0], c.start) || !strings.Contains(got[0], c.advice) {
			t.Errorf("%q\ngave %q\nwant %q ... %q", c.text, got, c.start, c.advice)
		}
	}
}

func TestMistakesComeInOrderAndAreBounded(t *testing.T) {
	text := ""
	for i := range 25 {
		text += fmt.Sprintf("key%d = 1\n", 99-i)
	}
	got := loadErrors(t, text)
	if len(got) != 11 || !strings.HasPrefix(got[0], ":1: ") || !strings.HasPrefix(got[9], ":10: ") || got[10] != ": and 15 more" {
		t.Errorf("got %q", got)
	}
}

func TestPastedPrivateKeyIsNotRepeated(t *testing.T) {
	got := loadErrors(t, "trust = ['''-----BEGIN BROADSIDE CA KEY-----\nSECRET\n-----END BROADSIDE CA KEY-----''']")
	if strings.Contains(got[0], "SECRET") || !strings.Contains(got[0], "ca.pub") {
		t.Errorf("got %q", got)
	}
}
