package main

import (
	"math/big"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/console"
)

// A command either becomes the one operation that its words spell, or none and
// an error that is one printable line with a code.
func FuzzCommand(f *testing.F) {
	seeds := []string{
		"ler 007",
		"CAS 1 -2 +3",
		"WRITE 1 9223372036854775808",
		"ADD 1 \x1b[2J",
		"ADD 1",
		"LER 1 WITHIN versions=1 AGE=2s",
		"COST 1 within delta=\x1b",
	}
	for _, line := range seeds {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		var words []console.Word
		var numbers []int64
		for text := range strings.SplitSeq(line, " ") {
			words = append(words, console.Word(text))
			if n, ok := new(big.Int).SetString(text, 10); ok && n.IsInt64() {
				numbers = append(numbers, n.Int64())
			}
		}
		var b batch
		known, err := b.Add(words)
		if err != nil {
			require.Regexp(t, "^(syntax|range): ", err.Error())
			require.False(t, strings.ContainsFunc(err.Error(), unicode.IsControl))
		}
		if !known || err != nil || len(b.bounded) > 0 {
			require.Empty(t, b.ops)
			return
		}
		op := b.ops[0]
		require.Equal(t, numbers, map[register.Kind][]int64{
			register.OpRead:  {int64(op.Index)},
			register.OpWrite: {int64(op.Index), op.Value},
			register.OpAdd:   {int64(op.Index), op.Value},
			register.OpCAS:   {int64(op.Index), op.Old, op.Value},
		}[op.Kind])
	})
}
