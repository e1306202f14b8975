package main

func Example() {
	main()
	// Output:
	// first transfer refused: <nil>
	// second transfer refused: ana has only 30
	// map[ana:30 rui:70]
}
