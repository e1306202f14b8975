package durably_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/internal/disktest"
	"github.com/pilha-go/pilha/internal/durably"
)

// Linux opens /dev/null and refuses to sync it, so the error shows that the kernel was asked.
func TestSyncDirReachesTheKernel(t *testing.T) {
	assert.ErrorIs(t, durably.SyncDir(os.DevNull), disktest.ErrSync)
}
