package jsontext

import (
	"encoding/json"
	"maps"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCanonicalHasOneSpellingAndKeepsEveryDigit(t *testing.T) {
	const number = "123456789012345678901234567890"
	const array = `[1.50,{"a":"é/\u001b<","z":null},[]]`
	got, err := Canonical(` { "b" : [1.50, {"z":null,"a":"\u00e9\/\u001b<"}, []], "a":` + number + ` } `)
	require.NoError(t, err)
	assert.Equal(t, `{"a":`+number+`,"b":`+array+`}`, got) //nolint:testifylint // The spelling is the point.
	assert.Equal(t, map[string]string{"a": number, "b": array}, maps.Collect(Members(got)))

	tooDeep := strings.Repeat("[", 40) + strings.Repeat("]", 40)
	for _, bad := range []string{"", "Ana", `{"a":1,"a":2}`, `"\ud800"`, "\"\xff\"", "1 2", tooDeep} {
		_, err := Canonical(bad)
		require.Error(t, err, bad)
	}
	_, err = Canonical("[1,\u00a02]")
	assert.EqualError(t, err, `invalid character '\u00a0'`)
}

func TestEqualNumbersAreComparable(t *testing.T) {
	seen := map[string]bool{}
	for _, equal := range []string{
		"100 100.0 1e2 1E+2 0.1e3 1000e-1", "-100 -1e2", "0 -0 0.0 0e9", "0.5 5e-1 0.50",
		`"100"`, "[1] [1.0]", "true", "false",
		"9007199254740992", "9007199254740993", "100000000000000000000 1e20", "10000000000000000000 1e19",
	} {
		want := Comparable(strings.Fields(equal)[0])
		for text := range strings.FieldsSeq(equal) {
			assert.Equal(t, want, Comparable(text), text)
		}
		assert.False(t, seen[want], equal)
		seen[want] = true
	}
}

func FuzzCanonical(f *testing.F) {
	f.Add(`{"b":[1e3,"\"\\"],"a":{}}`)
	f.Fuzz(func(t *testing.T, text string) {
		once, err := Canonical(text)
		if err != nil {
			return
		}
		twice, err := Canonical(once)
		require.NoError(t, err)
		require.Equal(t, once, twice)
		require.True(t, json.Valid([]byte(Comparable(once))))
		if json.Unmarshal([]byte(text), new(any)) == nil {
			require.JSONEq(t, text, once)
		}
	})
}
