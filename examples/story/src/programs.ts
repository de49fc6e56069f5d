import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

export interface Program {
  url: string;
  stop(): Promise<void>;
}

/** Ends the child when its input closes, which happens however this process ends. */
const LIFELINE = 'data:text/javascript,process.stdin.on("end",()=>process.exit()).resume()';

export function mainOf(example: string): string {
  return fileURLToPath(new URL(`../../${example}/src/main.js`, import.meta.url));
}

/** Runs one of the examples, until it prints that it is ready. */
export async function startProgram(example: string, args: string[]): Promise<Program> {
  const child = spawn(process.execPath, ["--import", LIFELINE, mainOf(example), ...args], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  const stop = async (): Promise<void> => {
    child.kill();
    await exited;
  };
  for await (const line of createInterface({ input: child.stdout })) {
    const [, url] = line.match(/^ready url=(\S+)/) ?? [];
    if (url) return { url, stop };
  }
  throw new Error(`${example} ended before it was ready`);
}

/** Holds a port for a program whose address must be known before it starts. */
export async function reservePort(): Promise<{ port: number; release(): Promise<unknown> }> {
  const server = createServer().listen(0, "127.0.0.1").unref();
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  return { port, release: () => once(server.close(), "close") };
}
