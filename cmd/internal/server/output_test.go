package server

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAnOutputThatIsNotReadDropsWholeLinesAndCountsThem(t *testing.T) {
	reader, writer := io.Pipe()
	o := newOutput(writer)
	var reported int64
	o.recovered = func(dropped int64) { reported += dropped }
	const lines = 5000
	line := strings.Repeat("x", 999) + "\n"
	for range lines {
		_, err := io.WriteString(o, line)
		require.NoError(t, err)
	}
	written := make([]byte, (lines-int(o.droppedLines()))*len(line))
	require.LessOrEqual(t, len(written), 2*maxUnwritten)
	_, err := io.ReadFull(reader, written)
	require.NoError(t, err)
	assert.Empty(t, strings.ReplaceAll(string(written), line, ""))
	assert.Equal(t, o.droppedLines(), reported)
}
