package main

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
	"github.com/pilha-go/pilha/stack"
)

func TestEveryModeDeclaresAStackThatTheKernelAccepts(t *testing.T) {
	for _, m := range modes {
		f := flags{Mode: m.name, TotalWeight: 3}
		layers, service := f.declare(server.Config{Control: control.New()})
		_, err := stack.New(layers...)
		assert.NoError(t, err, m.name)
		_, hasBackups := service.(server.Refresher)
		assert.Equal(t, m.goesOnDisk(), hasBackups, m.name)
	}
}

func TestANewModeIsOneMoreRow(t *testing.T) {
	begin := server.Command{Verbs: []string{"BEGIN"}}
	ownBatch := &batch{}
	released := modes
	t.Cleanup(func() { modes = released })
	modes = append(slices.Clone(modes), mode{
		name:     "novel",
		layers:   atomicLayers,
		commands: []server.Command{read, begin},
		newBatch: func(*register.Array) server.Batch { return ownBatch },
	})

	assert.Contains(t, modeVariables()["modes"], ",novel")
	assert.Contains(t, modeVariables()["modeHelp"], ", novel.")

	novel := flags{Mode: "novel"}
	assert.Contains(t, novel.app().Commands, begin)
	_, service := novel.declare(server.Config{Control: control.New()})
	assert.Same(t, ownBatch, service.NewBatch())

	novel.Weight = 2
	require.EqualError(t, novel.Check(), "--weight is for --mode quorum, not novel")

	lazyOnDisk := flags{Mode: "lazy", Flags: server.Flags{Data: "dir"}}
	assert.ErrorContains(t, lazyOnDisk.Check(), " or novel")
}
