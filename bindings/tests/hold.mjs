// Usage: hold.mjs PLATFORM POLICY. Starts two services at once, as nobody, and waits to be killed.
import { startService } from "kcs-client/testing";

if (process.getuid?.() === 0) {
  process.setgroups?.([]);
  process.setgid?.(65534);
  process.setuid?.(65534);
}

const platform = process.argv[2] === "tpm" ? "tpm" : "sim";
const starting = [startService({ platform }), startService({ policy: process.argv[3] })];
console.log(JSON.stringify((await Promise.all(starting)).map((service) => service.config)));
process.stdin.resume();
