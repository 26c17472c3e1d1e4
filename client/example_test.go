package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"time"

	"github.com/furrowfs/furrow/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.Dial(ctx, "", nil) // the cluster that $FURROW_CONFIG names
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	if err := c.WriteFile(ctx, "/greeting", []byte("hello"), 0o644); err != nil {
		log.Panic(err)
	}
	data, err := c.ReadFile(ctx, "/greeting")
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(string(data))

	if _, err := c.Stat(ctx, "/farewell"); errors.Is(err, fs.ErrNotExist) {
		fmt.Println(err)
	}
	// Output:
	// hello
	// stat /farewell: no such file or directory
}

func ExampleClient_FS() {
	ctx := context.Background()
	c, err := client.Dial(ctx, "", nil)
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	for _, dir := range []string{"/runs/1/logs", "/runs/2/logs"} {
		if err := c.MkdirAll(ctx, dir, 0o755); err != nil {
			log.Panic(err)
		}
	}
	fmt.Println(fs.Glob(c.FS(ctx), "runs/*/logs"))
	// Output: [runs/1/logs runs/2/logs] <nil>
}

// A buffer is registered for RDMA once, however many calls use it.
func ExampleClient_NewBuffer() {
	ctx := context.Background()
	c, err := client.Dial(ctx, "", nil)
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	buffer, err := c.NewBuffer(4 << 20)
	if err != nil {
		log.Panic(err)
	}
	defer buffer.Close()
	f, err := c.Create(ctx, "/checkpoint")
	if err != nil {
		log.Panic(err)
	}
	n, err := f.Write(buffer.Bytes())
	fmt.Println(n, errors.Join(err, f.Sync(), f.Close()))
	// Output: 4194304 <nil>
}

// A lock keeps other clients out, and a context bounds the wait for it.
func ExampleFile_Lock() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := client.Dial(ctx, "", nil)
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	f, err := c.OpenFile(ctx, "/leader", os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		log.Panic(err)
	}
	if err := f.WithContext(ctx).Lock(client.LockExclusive, 0, 0); err != nil {
		log.Panic(err)
	}
	_, err = fmt.Fprintln(f, "node 7")
	fmt.Println(errors.Join(err, f.Close())) // Close publishes the write, then unlocks
	// Output: <nil>
}
