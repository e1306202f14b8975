// Bank replicates a state machine of its own. It runs three replicas in one process,
// and crashes one:
//
//	go run ./examples/bank
package main

import (
	"context"
	"encoding/json"
	"errors"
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
		banks, replicas = append(banks, b), append(replicas, r)
		cfg.Seeds = append(cfg.Seeds, r.Self().Addr.String())
	}

	command, _ := json.Marshal(transfer{From: "ana", To: "rui", Amount: 70})
	refusal, err := replicas[0].Do(ctx, command)
	fmt.Println("first transfer:", verdict(refusal))

	err = errors.Join(err, replicas[0].Close())

	refusal, again := replicas[1].Do(ctx, command)
	fmt.Println("second transfer:", verdict(refusal))
	return errors.Join(err, again, replicas[2].Read(ctx, func() { fmt.Println(banks[2].Balances) }))
}

func verdict(refusal error) string {
	if refusal != nil {
		return "refused, as " + refusal.Error()
	}
	return "done"
}
