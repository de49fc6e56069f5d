// The MCP endpoint: Streamable HTTP with no sessions, and a bearer token for each agent.

import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { WebStandardStreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/webStandardStreamableHttp.js";
import {
  CallToolRequestSchema,
  ErrorCode,
  ListToolsRequestSchema,
  McpError,
  type Tool,
} from "@modelcontextprotocol/sdk/types.js";
import { AjvJsonSchemaValidator } from "@modelcontextprotocol/sdk/validation/ajv";
import { Hono } from "hono";
import { z } from "zod";
import type { Agent } from "./agent.js";
import { forAgent } from "./errors.js";
import { get, getArguments } from "./get-tool.js";
import { sha256 } from "./json.js";
import { request, requestArguments } from "./request-tool.js";
import { artifactSchema, resultSchema } from "./results.js";

const MAX_BODY_BYTES = 1024 * 1024;

type Json = Record<string, unknown>;
type Tools = { listing: Tool; call(agent: Agent, args: Json): Promise<Json> }[];

/** Each HTTP request gets its own `Server`, which would otherwise build a validator each time. */
const jsonSchemaValidator = new AjvJsonSchemaValidator();

export function mcpApp(agents: ReadonlyMap<string, Agent>, metadata: () => Promise<Json>): Hono {
  const tools = toolsWith(metadata);
  return new Hono().all("/mcp", async (c) => {
    // Only a web page sends an origin, and none has any business here.
    if (c.req.header("origin") !== undefined) return c.text("Web pages may not call this.", 403);
    const token = /^bearer +(\S+)$/i.exec(c.req.header("authorization") ?? "")?.[1];
    const agent = token && agents.get(sha256(token));
    if (!agent) {
      const challenge = { "www-authenticate": "Bearer" };
      return c.text("Send the bearer token of an agent in the server's config.", 401, challenge);
    }
    if (c.req.method !== "POST") return c.body(null, 405, { allow: "POST" });

    const transport = new WebStandardStreamableHTTPServerTransport({
      enableJsonResponse: true,
      maxRequestBodySize: MAX_BODY_BYTES,
    });
    await serverFor(agent, tools).connect(transport);
    return transport.handleRequest(c.req.raw);
  });
}

/** `McpServer` turns errors into tool results, and PWMA's must be JSON-RPC errors. */
function serverFor(agent: Agent, tools: Tools): Server {
  const about = { name: "kcs-pwma-server", version: "0.1.0" };
  const server = new Server(about, { capabilities: { tools: {} }, jsonSchemaValidator });
  server.setRequestHandler(ListToolsRequestSchema, () => ({
    tools: tools.map((it) => it.listing),
  }));
  server.setRequestHandler(CallToolRequestSchema, async ({ params }) => {
    const tool = tools.find((it) => it.listing.name === params.name);
    if (!tool) throw new McpError(ErrorCode.InvalidParams, "no such tool; see tools/list");
    const call = (): Promise<Json> => tool.call(agent, params.arguments ?? {});
    const structuredContent = await agent.requests.admit(call).catch((error) => {
      throw forAgent(error);
    });
    const text = JSON.stringify(structuredContent);
    return { content: [{ type: "text", text }], structuredContent };
  });
  return server;
}

function toolsWith(metadata: () => Promise<Json>): Tools {
  return [
    {
      listing: {
        name: "aaif.pwma.request",
        description:
          "Registers the agent, issues a mandate, mints a capability, or receives or presents a " +
          "credential. After error -32042, show the person its link and repeat the same call.",
        inputSchema: jsonSchema(requestArguments),
        outputSchema: jsonSchema(resultSchema),
      },
      call: request,
    },
    {
      listing: {
        name: "aaif.pwma.get",
        description: "Gives the artifact that a result named by its ref.",
        inputSchema: jsonSchema(getArguments),
        outputSchema: jsonSchema(artifactSchema),
      },
      call: get,
    },
    {
      listing: {
        name: "aaif.pwma.metadata",
        description: "Gives the wallet's PWMA discovery document.",
        inputSchema: { type: "object" },
        annotations: { readOnlyHint: true },
      },
      call: metadata,
    },
  ];
}

function jsonSchema(schema: z.ZodObject): Tool["inputSchema"] {
  return z.toJSONSchema(schema, { io: "input", target: "draft-7" }) as Tool["inputSchema"];
}
