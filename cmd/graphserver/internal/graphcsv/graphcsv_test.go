package graphcsv

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/pilha-go/pilha/apps/graph"
)

// load returns the items of files 0.csv, 1.csv and so on, as JSON. The graph has a node "old".
func load(t testing.TB, o Options, contents ...string) (items []string, err error) {
	dir := t.TempDir()
	var paths []string
	for i, text := range contents {
		paths = append(paths, filepath.Join(dir, strconv.Itoa(i)+".csv"))
		require.NoError(t, os.WriteFile(paths[i], []byte(text), 0o600))
	}
	o.Notice, o.Step = func(string) {}, func() error { return nil }
	o.IsNode = func(id string) (bool, error) { return id == "old", nil }
	plan, err := Check(paths, o)
	if err != nil {
		return nil, err
	}
	collect := func(r *Row) error { items = append(items, show(t, &r.Item)); return nil }
	require.NoError(t, plan.EachNode(collect))
	require.NoError(t, plan.EachEdge(collect))
	return items, nil
}

func show(t testing.TB, it *graph.Item) string {
	text, err := it.MarshalJSON()
	require.NoError(t, err)
	return string(text)
}

func citiesIn(t *testing.T, e encoding.Encoding) string {
	encoded, err := e.NewEncoder().String(cities)
	require.NoError(t, err)
	return encoded
}

const cities = `code:ID,name,people:int,area:float,port:boolean,:LABEL
LIS,"Lisboa, €",545000,100.05,true,City;Capital
EVO,Évora,,1307.08,false,City
`

var wantCities = []string{
	`{"id":"LIS","labels":["City","Capital"],` +
		`"props":{"area":100.05,"code":"LIS","name":"Lisboa, €","people":545000,"port":true}}`,
	`{"id":"EVO","labels":["City"],"props":{"area":1307.08,"code":"EVO","name":"Évora","port":false}}`,
}

func TestFilesAsSpreadsheetsSaveThemLoadTheSame(t *testing.T) {
	semicolons := "code:ID;name;people:int;area:float;port:boolean;:LABEL\n" +
		"LIS;Lisboa, €;545000;100,05;TRUE;\"City;Capital\"\n" +
		"EVO;Évora;;1307,08;FALSE;City\n"
	for name, text := range map[string]string{
		"clean":               cities,
		"a byte-order mark":   "\ufeff" + cities,
		"UTF-16":              citiesIn(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16, big-endian":  citiesIn(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16 with no mark": citiesIn(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"Windows-1252":        citiesIn(t, charmap.Windows1252),
		"CRLF":                strings.ReplaceAll(cities, "\n", "\r\n"),
		"CR":                  strings.ReplaceAll(cities, "\n", "\r"),
		"no last newline":     strings.TrimSpace(cities),
		"semicolons":          semicolons,
		"a separator's line":  "sep=;\n" + semicolons,
		"tabs":                strings.NewReplacer(`"Lisboa, €"`, "Lisboa, €", ",", "\t").Replace(cities),
		"the header's case":   strings.NewReplacer(":ID", ":id", ":int", ":INT", ":LABEL", " :Label ").Replace(cities),
		"an id space":         strings.Replace(cities, ":ID", ":ID(City)", 1),
		"blank rows":          "\n,,,,,\n" + strings.ReplaceAll(cities, "\n", "\n\n, ,,,,\n"),
		"a title":             "Cities: \"all\" of them,,,,,\n\n" + cities,
		"padded":              strings.NewReplacer(`"Lisboa, €"`, `"Lisboa, €"`, ",", ", ").Replace(cities),
		"joined":              strings.Replace(cities, "EVO,", strings.SplitAfter(cities, "\n")[0]+"EVO,", 1),
		"empty columns":       strings.ReplaceAll(cities, "\n", ",,\n"),
	} {
		got, err := load(t, Options{}, text)
		assert.NoError(t, err, name)
		assert.Equal(t, wantCities, got, name)
	}
	got, err := load(t, Options{Encoding: "macintosh"}, citiesIn(t, charmap.Macintosh))
	require.NoError(t, err)
	assert.Equal(t, wantCities, got)
}

func TestEdgesWithoutIdsAreNamedByWhatTheyJoin(t *testing.T) {
	roads := ":START_ID,:END_ID,:TYPE,km:int[]\nLIS,EVO,ROAD,1;2\nLIS,old,ROAD,\n\nLIS,EVO,ROAD,\nLIS,EVO,ROAD,\n"
	got, err := load(t, Options{}, roads, cities)
	require.NoError(t, err)
	assert.Equal(t, []string{
		`{"id":"LIS-ROAD-EVO","type":"ROAD","from":"LIS","to":"EVO","props":{"km":[1,2]}}`,
		`{"id":"LIS-ROAD-old","type":"ROAD","from":"LIS","to":"old","props":{}}`,
		`{"id":"LIS-ROAD-EVO-2","type":"ROAD","from":"LIS","to":"EVO","props":{}}`,
		`{"id":"LIS-ROAD-EVO-3","type":"ROAD","from":"LIS","to":"EVO","props":{}}`,
	}, got[2:])
}

func TestAFaultIsToldWithItsFileLineAndCause(t *testing.T) {
	const edges = ":START_ID,:END_ID,:TYPE"
	for text, want := range map[string]string{
		"":                        "1.csv:1: no header",
		"id,name\n1,a":            "1.csv:1: no header",
		"PK\x03\x04":              "1.csv:1: this is a workbook",
		"title\n:ID,age:years":    `1.csv:2: the column "age:years" needs`,
		":ID,a,a":                 `1.csv:1: the column "a" is there twice`,
		":START_ID,:END_ID":       "1.csv:1: a file of edges has",
		":ID,n:int\n\nx,1\ny,1.5": `1.csv:4: "1.5" in the column "n:int" is not a whole number`,
		":ID;n:float\nx;1,234": `1.csv:2: "1,234" in the column "n:float" is not a number, ` +
			`or is ambiguous`,
		":ID,n:float\nx,e5":                    `1.csv:2: "e5" in`,
		":ID,n:boolean\nx,VRAI":                "1.csv:2: \"VRAI\" in the column \"n:boolean\" is neither",
		":ID,n\nx,\"two\nlines\"\ny,a,b":       "1.csv:4: the row's cells number 3, and the header's 2",
		":ID,n\nx,\"open\ny,a":                 "1.csv:2: extraneous or missing",
		":ID,n\nx,a\n(1 row)":                  "1.csv:3: the row's cells number 1",
		",:ID\n0,x":                            `1.csv:2: cell 1, "0", is in a column without a name`,
		":ID;n:float\nx;1.234\ny;2,5":          `1.csv:3: "2,5" in the column "n:float" is ambiguous`,
		":ID,n\n,a":                            "1.csv:2: a node needs its :ID",
		":ID\nx\nLIS":                          `1.csv:3: the id "LIS" is there twice`,
		":ID\n" + strings.Repeat("x", 2000):    "1.csv:2: an id has at most 1024 bytes",
		":ID,n\né,a\nx,\xe9":                   "1.csv:3: a character is not UTF-8, though another, on line 2, is",
		":ID,n:int,n:float\nx,1,2":             "1.csv:2: two columns give",
		edges + "\nLIS,EVO,ROAD\nLIS,FAO,R":    `1.csv:3: there is no node "FAO"`,
		edges + "\nLIS,EVO,":                   "1.csv:2: an edge needs its",
		edges + ",:ID\nLIS,EVO,ROAD,LIS":       `1.csv:2: the id "LIS" is there twice`,
		edges + ",:ID\nLIS,EVO,R,e\nLIS,e,R,f": `1.csv:3: there is no node "e"`,
	} {
		_, err := load(t, Options{}, cities, text)
		assert.ErrorContains(t, err, want)
	}
}

func roundTrip(t *testing.T, items ...*graph.Item) {
	var w Writer
	var want []string
	for _, it := range items {
		w.Survey(it)
		want = append(want, show(t, it))
	}
	var files [2]bytes.Buffer
	w.Begin(&files[0], &files[1])
	for _, it := range items {
		require.NoError(t, w.Write(it))
	}
	require.NoError(t, w.Flush())
	got, err := load(t, Options{}, files[0].String(), files[1].String())
	require.NoError(t, err)
	require.Equal(t, want, got)
	for i := range files {
		beginsACell := func(r rune) bool { return r == ';' || r == '\n' }
		for _, piece := range strings.FieldsFunc(files[i].String(), beginsACell) {
			require.NotRegexp(t, `^"*[=+@-]`, piece, "a formula where semicolons separate")
		}
		rows, err := csv.NewReader(&files[i]).ReadAll()
		require.NoError(t, err)
		for _, cell := range slices.Concat(rows...) {
			start := strings.TrimLeft(cell, " \n")
			isHarmless := start == "" || !strings.ContainsAny(start[:1], "=+-@\t\r") || json.Valid([]byte(cell))
			require.True(t, isHarmless, "a formula: %q", cell)
		}
	}
}

func FuzzExportThenImport(f *testing.F) {
	texts := []string{
		"=1+1", "'=1", "''", "+a", "-b", "@c", " =d",
		"\t=e", "a:ID", "a,\"b\";c", "a\r\nb", "a\nb", " ", "",
		"007", "é€", "\ufeffx", "a:int(b)", "x;=1;'@y\n-z", `x;"=1`,
	}
	for _, text := range texts {
		f.Add(text, strconv.Quote(text))
	}
	values := []string{
		"-5", "-0", "1.50", "1E+400", "123456789012345678901234567890", "5000000000", "true",
		`[1,"a;=b"]`, `{"a":[]}`,
	}
	for _, value := range values {
		f.Add("x", value)
	}
	f.Fuzz(func(t *testing.T, name, value string) {
		v, _ := graph.ParseValue(value)
		plain := &graph.Item{ID: "plain node", Props: graph.Props{"v": graph.Int(1), "w": v}}
		node := &graph.Item{ID: name, Labels: []string{"A", name}, Props: graph.Props{name: v, "v": graph.Text(name)}}
		edge := &graph.Item{ID: "edge of " + name, From: name, Type: name, To: plain.ID, Props: node.Props}
		if v == (graph.Value{}) || name == plain.ID || plain.Check() != nil {
			return
		}
		if node.Check() != nil || edge.Check() != nil {
			roundTrip(t, plain)
		} else {
			roundTrip(t, plain, node, edge)
		}
	})
}
