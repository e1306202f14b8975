// Bank replicates a state machine of its own. It runs three replicas in one process,
// and crashes one:
//
//	go run ./examples/bank
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/group"
)

// A bank is the state: what each account holds.
type bank struct{ Balances map[string]int }

// A transfer is a command.
type transfer struct {
	From, To string
	Amount   int
}

// Apply runs on every replica, and its result goes to the caller.
func (b *bank) Apply(command []byte) error {
	var t transfer
	if err := json.Unmarshal(command, &t); err != nil {
		return err
	}
	if t.Amount < 0 || b.Balances[t.From] < t.Amount {
		return fmt.Errorf("%s has only %d", t.From, b.Balances[t.From])
	}
	b.Balances[t.From] -= t.Amount
	b.Balances[t.To] += t.Amount
	return nil
}

func (b *bank) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(b) }

func (b *bank) Restore(r io.Reader) error {
	*b = bank{}
	return json.NewDecoder(r).Decode(b)
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var banks []*bank
	var replicas []*group.Replica[error]
	cfg := group.Config{Bind: "127.0.0.1:0", Group: "bank"}
	for range 3 {
		b := &bank{Balances: map[string]int{"ana": 100}}
		r, err := group.Replicate(ctx, b, group.Total(cfg))
		if err != nil {
			return err
		}
		defer func() { _ = r.Leave(ctx) }()
		banks = append(banks, b)
		replicas = append(replicas, r)
		cfg.Seeds = append(cfg.Seeds, r.Self().Addr.String())
	}

	command, err := json.Marshal(transfer{From: "ana", To: "rui", Amount: 70})
	if err != nil {
		return err
	}
	// Do returns what Apply returned, and then an error of its own if the group could not answer.
	refusal, err := replicas[0].Do(ctx, command)
	if err != nil {
		return err
	}
	fmt.Println("first transfer:", verdict(refusal))

	// Close stops a replica without leaving the group, so the others see a crash.
	if err := replicas[0].Close(); err != nil {
		return err
	}

	// The survivors have the first transfer, so they refuse the same again.
	refusal, err = replicas[1].Do(ctx, command)
	if err != nil {
		return err
	}
	fmt.Println("second transfer:", verdict(refusal))
	return replicas[2].Read(ctx, func() { fmt.Println(banks[2].Balances) })
}

func verdict(refusal error) string {
	if refusal != nil {
		return "refused, as " + refusal.Error()
	}
	return "done"
}
