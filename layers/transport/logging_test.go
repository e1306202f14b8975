package transport

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/layers"
)

// linesLogged fails a dial once a second for so many seconds, and counts the lines in the log.
func linesLogged(cause layers.Cause, seconds int) int {
	var out strings.Builder
	log := slog.New(slog.NewTextHandler(&out, nil))
	failures := dialFailures{}
	for second := range int64(seconds) {
		failures.record(log, time.Unix(second, 0), someone, cause, "why")
	}
	return strings.Count(out.String(), "\n")
}

func TestAnUnreachableAddressIsLoggedOnceAndNotAtFirst(t *testing.T) {
	assert.Zero(t, linesLogged(layers.Vacant, 3))
	assert.Equal(t, 1, linesLogged(layers.Vacant, 100))
}

func TestARefusalIsLoggedAtOnceAndRepeated(t *testing.T) {
	assert.Equal(t, 1, linesLogged(layers.Foreign, 1))
	assert.Equal(t, 4, linesLogged(layers.Foreign, 100))
}
